#include "engine/store/cache_room.h"

namespace bcache {

CacheRoom survey_room(Store& store) {
  const Geometry& geometry = store.env.geometry;
  const Lock lock(store.env.metadata);
  const BucketCensus census = store.census(lock);
  Sector thin;
  store.volumes.for_each(lock, [&](const VolumeRecord& volume) {
    if (volume.thin) thin += volume.dirty;
  });
  // Clean data has one copy in a mirror, and thin data two.
  const ByteCount capacity = geometry.bucket_size * census.total();
  const ByteCount held_at_most = geometry.bucket_size * Allocator::hold_limit(census.total());
  const ByteCount size = store.capacity(lock) + geometry.bucket_size * geometry.first_bucket();
  const ByteCount reserved = to_bytes(thin) * store.devices.present_count();
  const uint64_t percent_needed = reserved * 100 / std::max(held_at_most, 1_B);
  return {.size = size,
          .capacity = capacity,
          .reserved = reserved,
          .smallest = std::max(kMinimumCacheSize, size * percent_needed / 100),
          .is_empty = to_bytes(census.live) < capacity / 8,
          .has_filled = census.free <= census.total() / 8,
          .evictions = store.env.statistics.counters.get(CacheCounter::kEvictedBuckets)};
}

}  // namespace bcache
