// A backing's identity as format 1 recorded it, to compare with the caches that still have that.
// None of this may change.
#pragma once

#include "engine/format/manifest.h"
#include "filter/plugin/plugin_profile.h"

namespace bcache {

// Resolves relative paths.
uint64_t format1_name_digest(const PluginProfile& plugin);
// As AttachRequest::translate_format1, for a backing with `name_digest`. `path` is its one file, or
// else empty.
std::function<void(VolumeRecord&)> format1_translator(const BackingIdentity& now,
                                                      uint64_t name_digest,
                                                      const std::string& path);

}  // namespace bcache
