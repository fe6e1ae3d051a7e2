#pragma once

#include "filter/plugin_profile.h"

namespace bcache {

// The filters from this one down, the plugin and their parameters, as shell words that work from
// any directory. nbdkit asks for a password that was given in the clear. Any other value that may
// be a secret becomes a shell variable, which stops the command unless it is set.
std::string command_text(const PluginProfile& plugin);

}  // namespace bcache
