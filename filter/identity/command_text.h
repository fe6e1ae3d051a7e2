// Command lines for messages and for the cache to store.
//
// They have only what is known to be no secret: local paths, host names, and the known parameters
// of known modules. nbdkit asks for a password that was given in the clear. Any other value becomes
// a shell variable, which stops the command unless it is set.
#pragma once

#include "filter/parameters.h"

namespace bcache {

// The filters from this one down, the plugin and their parameters, as shell words that work from
// any directory.
std::string command_text(const Parameters& given);

// nbdkit's whole command line, with `filters` in the place of those that it has.
std::string command_with_filters(const PluginProfile& plugin, const std::vector<Module>& filters);

// "--filter=NAME", as those have it.
std::string filter_option(const Module& filter);

}  // namespace bcache
