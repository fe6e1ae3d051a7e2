// Recently read chunks, in RAM.
//
// A chunk is known by where it is stored and under which generation. What is stored there never
// changes, so nothing here is ever invalidated: a chunk that was overwritten is no longer asked
// for.
#pragma once

#include <array>
#include <vector>

#include "engine/base/sync.h"
#include "engine/buckets/page_index.h"
#include "engine/format/extent.h"

namespace bcache {

// The chunks of some of the buckets, under a lock of their own. Thread-safe.
class alignas(kCacheLine) HotShard {
 public:
  // Fills `out` with the extent's range, if all of it is here.
  bool read(const Extent& extent, Bytes out);
  // `stored` is the extent's verified chunks. Grows or shrinks to `limit` as it goes. Once full,
  // it takes only what is offered twice, so that reads which never repeat cost no copy.
  void remember(const Extent& extent, ConstBytes stored, ByteCount limit);
  void shrink_to(ByteCount limit);

 private:
  // Straight from the kernel, so that shrinking really gives memory back.
  struct Unmap {
    void operator()(uint8_t* slab) const;
  };

  Bytes memory_of(size_t page) const;
  void shrink_to(const Lock& lock, size_t slabs);
  bool was_offered_before(const Lock& lock, uint64_t key);
  size_t take_page(const Lock& lock, size_t most_slabs);

  Mutex mutex_;
  std::vector<std::unique_ptr<uint8_t, Unmap>> slabs_;
  std::vector<uint64_t> keys_;  // Of each page in use.
  PageIndex index_;
  size_t hand_ = 0;
  std::vector<uint16_t> offered_;  // A few bits of recent keys that were turned away.
};

// As HotShard. Reads of different buckets seldom wait for one another.
class HotCache {
 public:
  bool read(const Extent& extent, Bytes out) { return shard_of(extent).read(extent, out); }
  void remember(const Extent& extent, ConstBytes stored, ByteCount limit) {
    shard_of(extent).remember(extent, stored, limit / kShards);
  }
  void shrink_to(ByteCount limit) {
    for (HotShard& shard : shards_) shard.shrink_to(limit / kShards);
  }

 private:
  static constexpr size_t kShards = 16;

  HotShard& shard_of(const Extent& extent) {
    return shards_[extent.pointers[0].bucket.index() % kShards];
  }

  std::array<HotShard, kShards> shards_;
};

}  // namespace bcache
