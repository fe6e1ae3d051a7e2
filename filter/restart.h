// What a restart needs of the cache and the stack. process/successor.h has how it is done.
#pragma once

#include "engine/set/provision.h"
#include "filter/parameters.h"
#include "filter/process/successor.h"

namespace bcache {

// Refuses a restart that would lose data, or after which the successor could not go on.
Status check_restart(const Parameters& given, const Lineage& lineage, OpenCache& cache);

// The plugin and the parameters that bring about the cache as it is now. `size` is a new value for
// the plugin's size=, or 0.
Result<std::vector<std::string>> successors_parameters(const Parameters& given, CacheSet& cache,
                                                       ByteCount size, bool had_clients);

}  // namespace bcache
