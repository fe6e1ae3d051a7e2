// A URL's ETag or time, which the curl plugin does not pass on.
#pragma once

#include "engine/identity/stamp_source.h"
#include "filter/plugin/plugin_profile.h"

namespace bcache {

// Sends the plugin's own HEAD request, through the plugin's own libcurl. Nothing unless the plugin
// is curl, the URL is HTTP, and every parameter can be copied exactly. Resolves relative paths.
std::optional<StampSource> http_stamps(const PluginProfile& plugin);

}  // namespace bcache
