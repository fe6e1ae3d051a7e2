// The filters that do not do their job on one side of this one.
#pragma once

#include <string>
#include <vector>

#include "filter/parameters.h"

namespace bcache {

// What to say at the start about the filters and the plugin below ours.
std::vector<std::string> warnings_of_order(const Parameters& given);

// The same for nbdkit's cache filter. Above, it takes our cache= and ends the start before we see
// any parameter, so this goes by the command line, and is for when we are loaded.
std::vector<std::string> warnings_of_cache_filter(const PluginProfile& profile);

}  // namespace bcache
