// A cache whose every bucket is in use, made without writing its data.
#pragma once

#include "engine/base/result.h"
#include "engine/format/geometry.h"

namespace bcache::sim {

// Has such a cache, with all of its bucket table changed, fill its journal to the brim before the
// checkpoint begins. Fails if that retires it, or if a power cut afterwards loses a write.
Status checkpoint_full_cache(GeometryRequest geometry, ByteCount size);

}  // namespace bcache::sim
