// Whether a device is taken: signatures as libblkid knows them, the cache's own, and blankness.
#pragma once

#include <functional>
#include <string>

#include "engine/io/aio_device.h"

namespace bcache {

// libblkid does not know a cache, so a cache begins with a signature that it does know, to make
// mkfs and installers ask. This is the magic of a device-mapper snapshot store, and then zeroes,
// which mark that as invalid. No driver or udev rule acts on one.
inline constexpr std::string_view kCacheSignature = "SnAp";

// Whether `head` is that signature and zeroes.
bool is_cache_signature(ConstBytes head);
// Writes it unless it is there. The device's next flush makes it durable.
Status sign_cache(AioDevice& device);

// In words, such as "a filesystem (ext4)" or "a partition table (gpt)". Empty if there is none but
// the cache's own.
Result<std::string> describe_signatures(AioDevice& device);

// Erases them all, durably.
Status wipe_signatures(AioDevice& device);

// Whether all `size` bytes are 0x00, or all 0xff as on some new SSDs. If `file` is a regular file,
// all its data is read; of anything else, samples. What cannot be read is not blank.
bool is_blank(ByteCount size, int file, const std::function<Status(ByteCount, Bytes)>& read);

}  // namespace bcache
