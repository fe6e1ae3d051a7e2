// The commands that change a cache's devices. They are the same with a server or without.
#pragma once

#include "engine/control/protocol.h"
#include "engine/set/provision.h"

namespace bcache {

// Sizes are arguments, and may be left out:
//
//   "mirror add" PATH SIZE      The size is that of a file to create.
//   "mirror remove" DEVICE      A path, a device's UUID, or "missing".
//   "resize" SIZE               Without one, all that the devices have.
bool is_device_command(const ControlRequest& request);

enum class Shrinking { kRefused, kAllowed };

// One at a time. A device stays in `cache` once it is there, since requests may be under way on
// it. The files of a cache that has shrunk keep their length.
Status run_device_command(OpenCache& cache, const ControlRequest& request, Shrinking shrinking,
                          const Progress& progress);

}  // namespace bcache
