#pragma once

#include <string>

#include "engine/offline/salvage.h"

namespace bcache {

// Where `salvage` writes: an NBD URI, a block device, or a file, which is made with `size` if it is
// missing. For one thread.
Result<SalvageDestination> open_salvage_target(const std::string& name, ByteCount size);

}  // namespace bcache
