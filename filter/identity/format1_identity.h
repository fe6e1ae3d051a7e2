// A backing's identity as format 1 recorded it, to compare with the caches that still have that.
// None of this may change.
#pragma once

#include "engine/format/identity.h"
#include "filter/plugin/plugin_profile.h"

namespace bcache {

// Resolves relative paths.
uint64_t format1_name_digest(const PluginProfile& plugin);
// Nothing unless it is a regular file.
std::optional<Format1File> format1_file(const std::string& path);

}  // namespace bcache
