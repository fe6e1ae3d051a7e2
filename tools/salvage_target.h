#pragma once

#include <memory>
#include <string>

#include "engine/io/backing.h"

namespace bcache {

// Where `salvage` writes: an NBD URI, a block device, or a file, which is made with `size` if it is
// missing. For one thread.
Result<std::shared_ptr<Backing>> open_salvage_target(const std::string& name, ByteCount size);

}  // namespace bcache
