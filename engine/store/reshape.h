// Changing a cache's devices: adding and removing a mirror, growing and shrinking.
//
// Each first brings the contents into a state that suits both the old shape and the new, and then
// changes the shape with one write of the superblock. So a power cut leaves one or the other.
#pragma once

#include "engine/base/progress.h"
#include "engine/store/store.h"

namespace bcache {

// All need an activated cache, run one at a time, and may run beside requests.

// Overwrites `device`, which must outlive the store, and copies to it all that is nowhere else.
Status add_mirror(Store& store, Device& device, const Progress& progress);
// Makes the cache one of a single device. A device that is present has its superblocks wiped.
Status remove_mirror(Store& store, size_t device);
// Gives the device `size` bytes of buckets. It must be that large already to grow, and may be cut
// to that size afterwards. ENOSPC if what cannot be evicted would not fit.
Status resize_device(Store& store, size_t device, ByteCount size, const Progress& progress);

}  // namespace bcache
