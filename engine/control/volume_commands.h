// The commands that are the same with a server or without: they need the cache and no backing.
#pragma once

#include "engine/control/protocol.h"

namespace bcache {

class CacheSet;

bool is_volume_command(const ControlRequest& request);

// "volume create" and "volume resize", whose first argument is a size, and "volume remove".
Status run_volume_command(CacheSet& cache, const ControlRequest& request);

}  // namespace bcache
