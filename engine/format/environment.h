#pragma once

#include "engine/base/counters.h"
#include "engine/base/job.h"
#include "engine/base/settings.h"
#include "engine/base/sync.h"
#include "engine/format/geometry.h"

namespace bcache {

// What every part of one open cache shares.
struct Environment {
  Runtime& runtime;
  const Settings& settings;
  const Geometry geometry;
  const uint64_t checksum_seed;  // From the cache's UUID.

  CacheStatistics statistics{};
  Dispatcher dispatcher{runtime};

  // The metadata lock. It guards the index, the buckets, the write buffers and the journal's open
  // entry together, so that a change and its accounting always fall into the same entry. In those
  // classes, every `Lock` parameter is this lock. It is never held across I/O.
  alignas(kCacheLine) Mutex metadata{};

  uint32_t data_seed() const { return static_cast<uint32_t>(checksum_seed); }
};

}  // namespace bcache
