// The engine's connections, as contexts into the plugin: what a client's connection is to that.
#pragma once

#include <nbdkit-filter.h>

#include "engine/channel/connector.h"
#include "filter/plugin/plugin_profile.h"

namespace bcache {

// `backend` is the layer below this filter. `is_local` says whether the kernel ends every call, and
// may itself hang.
Connector connect_to_plugin(nbdkit_backend* backend, const PluginProfile& profile,
                            std::string export_name, std::function<bool()> is_local);

}  // namespace bcache
