// Other programs' marks on a device, as libblkid knows them.
#pragma once

#include <string>

#include "engine/io/aio_device.h"

namespace bcache {

// In words, such as "a filesystem (ext4)" or "a partition table (gpt)". Empty if there is none.
Result<std::string> describe_signatures(AioDevice& device);

// Erases them all, durably.
Status wipe_signatures(AioDevice& device);

}  // namespace bcache
