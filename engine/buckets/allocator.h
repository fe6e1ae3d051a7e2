// Keeping free buckets at hand.
//
// A bucket goes from clean, to invalidated, to free once its new generation is durable. A thread
// keeps the free lists full; whoever finds one empty does the same work itself.
//
// The last free buckets are for nodes, and the ones before for GC, so that the work which frees
// space never waits for it. Data that cannot be evicted may fill 70% of the buckets, which leaves
// something to evict when the index grows.
#pragma once

#include <deque>
#include <random>

#include "engine/buckets/bucket_table.h"

namespace bcache {

// From the least privileged up.
enum class Reserve { kData, kGc, kMetadata };

class Allocator {
 public:
  Allocator(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table);

  // Set-up. `wake_gc` asks for a pass; `let_go` should release buckets that are merely open.
  void set_helpers(std::function<void()> wake_gc, std::function<void(const Lock&)> let_go);
  // Builds the device's free list from the table, and has it kept full. Uses no bucket from
  // `limit` on.
  void take_stock(const Lock& lock, size_t device, uint32_t limit = BucketId::kIndexLimit);

  // The caller opens the bucket, marks it as metadata, or gives it back. ENOSPC when nothing can
  // be evicted.
  Result<BucketId> allocate(Lock& lock, size_t device, Reserve reserve);
  // For a bucket that no pointer of its present generation leads to.
  void give_back(const Lock& lock, BucketId id);

  // How many more buckets may be taken by data that cannot be evicted, on the fullest device.
  int64_t room_to_hold(const Lock& lock) const;
  static uint64_t hold_limit(uint64_t buckets);
  // How far snapshots may go over that limit, since writeback frees room only after they have taken
  // their copies.
  static int64_t snapshot_margin(uint64_t buckets);
  // How much of the limit is used; 1 when there is no room.
  double hold_pressure(const Lock& lock) const;
  // Whether some buckets have never been used, or have been emptied, beyond those kept free.
  bool has_unused_space(const Lock& lock) const;
  // How much clean data can be added without any being evicted or carried over.
  ByteCount unused_space(const Lock& lock) const;
  size_t free_target(const Lock& lock, size_t device) const;
  // Whether the bucket is below the limit given to `take_stock`.
  bool uses(const Lock& /*lock*/, BucketId id) const {
    return id.index() < stock_[id.device()].limit;
  }
  // Up to `count` of the buckets that would be evicted next, best first.
  std::vector<BucketId> next_victims(const Lock& lock, size_t device, size_t count);

  // What has gone stale since GC last took these counts.
  struct Staleness {
    Sector evicted;
    bool generations_running_out = false;
  };
  Staleness staleness(const Lock& /*lock*/) const { return staleness_; }
  void reset_staleness(const Lock& /*lock*/) { staleness_ = {}; }

  Duration step();
  Job& job() { return job_; }

 private:
  struct Stock {
    bool in_use = false;
    uint32_t limit = 0;
    std::deque<BucketId> free;
    std::deque<std::pair<BucketId, uint64_t>> invalidated;  // With the entry that says so.
    size_t discarding = 0;
    uint64_t scan_cursor = 0;

    size_t incoming() const { return invalidated.size() + discarding; }
  };

  bool can_invalidate(const Bucket& bucket, Reserve reserve);
  double eviction_score(const Lock& lock, const Bucket& bucket, const WorthScale& scale);
  std::vector<BucketId> choose(const Lock& lock, size_t device, size_t count, Reserve reserve,
                               bool skip_condemned);
  size_t invalidate_some(const Lock& lock, size_t device, Reserve reserve);
  Status harvest(Lock& lock, size_t device);

  Environment& env_;
  CacheDevices& devices_;
  Journal& journal_;
  BucketTable& table_;
  std::function<void()> wake_gc_ = [] {};
  std::function<void(const Lock&)> let_go_ = [](const Lock&) {};
  std::array<Stock, kMaxDevices> stock_;
  Staleness staleness_;
  std::minstd_rand random_;
  Condition discarded_;
  Job job_;
};

}  // namespace bcache
