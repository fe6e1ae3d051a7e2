// How a cache device is laid out: the header area, the journal, then buckets for data and nodes.
#pragma once

#include <cstddef>

#include "engine/base/result.h"
#include "engine/base/units.h"

namespace bcache {

inline constexpr size_t kMaxDevices = 2;
inline constexpr ByteCount kHeaderArea = 512_KiB;
inline constexpr ByteCount kMinimumCacheSize = 16_MiB;
// The longest write that one transaction, and so one journal entry, takes whole.
inline constexpr ByteCount kAtomicWrite = 1_MiB;

// A bucket of one of the cache's devices.
struct BucketId {
  static constexpr uint32_t kIndexLimit = 1U << 31;
  uint32_t value = 0;

  static constexpr BucketId on(size_t device, uint64_t index) {
    return {static_cast<uint32_t>(device * kIndexLimit + index)};
  }
  constexpr size_t device() const { return value / kIndexLimit; }
  constexpr uint32_t index() const { return value % kIndexLimit; }
  constexpr auto operator<=>(const BucketId&) const = default;
};

// What a user may choose about a new cache; 0 leaves the choice to us.
struct GeometryRequest {
  ByteCount bucket_size;
  ByteCount block_size;
  ByteCount journal_size;
  // Tests shrink these, so that splits and wrap-arounds come often.
  ByteCount node_size;
  uint8_t generation_bits = 0;
};

// The same for every device of a cache, and fixed for its life.
struct Geometry {
  ByteCount bucket_size;
  ByteCount block_size;  // Every write is a multiple of it, and no block is written in part.
  ByteCount node_size;
  ByteCount journal_size;
  uint8_t generation_bits = 0;

  // Fills in what `request` leaves open. Errors name the value and what is accepted.
  static Result<Geometry> plan(const GeometryRequest& request, ByteCount device_size,
                               ByteCount device_block_size);
  // Whether a device with `buckets` buckets works under this geometry.
  Status validate(uint64_t buckets) const;
  // The same for a cache that exists, whose geometry is not the user's to choose any more.
  Status check_new_size(uint64_t buckets) const;

  bool operator==(const Geometry&) const = default;

  ByteCount journal_offset() const { return kHeaderArea.round_up(bucket_size); }
  // The buckets before it hold the header area and the journal.
  uint32_t first_bucket() const {
    return static_cast<uint32_t>((journal_offset() + journal_size) / bucket_size);
  }
  ByteCount offset_of(BucketId bucket) const { return bucket_size * bucket.index(); }
  Sector bucket_sectors() const { return to_sectors(bucket_size); }
  uint32_t slots_per_bucket() const { return static_cast<uint32_t>(bucket_size / node_size); }
  uint16_t generation_mask() const { return static_cast<uint16_t>((1U << generation_bits) - 1); }

  // The most that one transaction adds to a journal entry, in a cache of `buckets` buckets.
  ByteCount largest_transaction(uint64_t buckets) const;
};

}  // namespace bcache
