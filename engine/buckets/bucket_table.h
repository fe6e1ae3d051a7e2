// The state of every bucket.
//
// A bucket is filled front to back, once, and reclaimed whole, by bumping its generation: every
// pointer into it goes stale at a stroke, and the index is not touched. Generations are short, so
// each bucket also knows the oldest one that a key may still carry, and stops before it would come
// round to it. A pass of GC moves that mark up.
#pragma once

#include <deque>
#include <vector>

#include "engine/buckets/census.h"
#include "engine/journal/journal.h"
#include "engine/policy/worth.h"

namespace bcache {

struct Bucket {
  BucketRecord record;
  uint16_t swept_generation = 0;  // What it was when the present pass of GC began.
  uint16_t holds = 0;             // By writes whose data or keys have not arrived yet.
  uint16_t hot = 0;               // Sectors that have turned hot since GC last looked.
  bool metadata : 1 = false;
  bool in_open_entry : 1 = false;
  bool is_unstaged : 1 = false;
  bool differs_from_page : 1 = false;
  bool evacuating : 1 = false;    // GC is moving data out.
  bool leaving : 1 = false;       // GC is to move all that it holds.
  bool condemned : 1 = false;     // What was worth keeping has been moved out.
  bool spared : 1 = false;        // It is being evacuated in name only, and will stay.
  bool on_probation : 1 = false;  // It is among the last that were opened.
};
static_assert(sizeof(Bucket) <= 24);

// What a lookup saw of its extents' buckets. If none was being written, and no bucket is reclaimed
// meanwhile, they can be read without the lock.
struct BucketSighting {
  uint64_t evictions = 0;
  bool may_be_buffered = true;
};

class BucketTable final : public CommitParticipant {
 public:
  BucketTable(Environment& env, CacheDevices& devices, Journal& journal);

  // New buckets are free. Those cut off must be free, and out of every free list.
  void resize(const Lock& lock, size_t device, uint32_t buckets);
  uint32_t size(size_t device) const {
    return static_cast<uint32_t>(members_[device].buckets.size());
  }
  // Whether it exists, and is not under the header area or the journal.
  bool contains(BucketId id) const {
    return id.index() >= first_ && id.index() < size(id.device());
  }
  const Bucket& at(const Lock& /*lock*/, BucketId id) const {
    return members_[id.device()].buckets[id.index()];
  }
  const BucketCensus& census(const Lock& /*lock*/, size_t device) const {
    return members_[device].census;
  }

  // Needs the metadata lock, or else that no `resize` can run.
  bool is_live(const Pointer& pointer) const;
  // Strips the extent's stale pointers. False if it is data and has none left.
  bool keep_live_pointers(Extent& extent) const;

  // These are journaled.
  void open(const Lock& lock, BucketId id, BucketUse use, bool is_first_to_go = false);
  void invalidate(const Lock& lock, BucketId id);
  void add_key(const Lock& lock, const Extent& extent) { account(lock, extent, 1); }
  void remove_key(const Lock& lock, const Extent& extent) { account(lock, extent, -1); }
  // The last entry that made a pointer stale.
  uint64_t last_eviction(const Lock& /*lock*/) const { return last_eviction_; }

  // How many have been reclaimed with data in them.
  uint64_t lost_buckets(const Lock& /*lock*/) const { return lost_buckets_; }
  // Rises whenever a bucket is reclaimed, or the table resized. Needs no lock.
  uint64_t evictions() const { return evictions_; }

  // These are not journaled.
  void hold(const Lock& lock, const Copies<Pointer>& pointers);
  void release(const Lock& lock, const Copies<Pointer>& pointers);
  void set_metadata(const Lock& lock, BucketId id, bool metadata);
  void set_leaving(const Lock& lock, BucketId id, bool leaving);
  void begin_evacuating(const Lock& lock, BucketId id);
  void spare(const Lock& lock, BucketId id);
  void finish_evacuating(const Lock& lock, BucketId id);
  void restore(const Lock& lock, BucketId id, const BucketRecord& record);

  // Of all devices together.
  Sector capacity(const Lock& lock) const;

  // Priorities are ages, on a clock that advances with the data that passes through the cache.
  // `frequency` works through `add_worth`, and the other policies through `note_hit`.
  void note_hit(const Lock& lock, const Extent& extent);
  void add_worth(const Lock& lock, BucketId id, double worth);
  void add_hot(const Lock& lock, BucketId id, Sector turned_hot);
  WorthScale worth_scale(const Lock& lock) const;
  void note_traffic(const Lock& /*lock*/, Sector sectors) { traffic_ += sectors; }
  uint32_t clock(const Lock& lock) const;
  void set_clock(const Lock& lock, uint32_t clock);
  // For replay: the clock is saved only by checkpoints, and no bucket may be ahead of it.
  void catch_up_clock(const Lock& lock, const BucketRecord& record);
  uint32_t age(const Lock& lock, const Bucket& bucket) const;

  // About the age that the oldest quarter of the dirty buckets have reached.
  uint32_t age_of_oldest_dirty(const Lock& lock) const;

  // Generations. Between the two calls, every stale key must leave the index and the journal.
  uint16_t generations_in_use(const Bucket& bucket) const;
  void begin_sweep(Lock& lock);
  void finish_sweep(Lock& lock);
  // How often some bucket's generation has come round. Needs no lock.
  uint64_t laps() const { return laps_; }

  // The table on disk: pages, each with *patches* for the few buckets that have changed since.
  size_t page_count(size_t device) const;
  size_t page_of(BucketId id) const { return id.index() / per_page_; }
  // Since it was last saved, in either way.
  bool page_changed(const Lock& lock, size_t device, size_t page) const;
  // It is next saved whole.
  void outdate_page(const Lock& lock, size_t device, size_t page);
  // Saves it as patches, unless it is outdated or they would be many, or over `most`.
  std::optional<std::vector<BucketUpdate>> save_patches(const Lock& lock, size_t device,
                                                        size_t page, size_t most);
  ByteVector save_page(const Lock& lock, size_t device, size_t page);
  Status restore_page(const Lock& lock, size_t device, size_t page, ConstBytes payload);

  void contribute(const Lock& lock, Encoder& records) override;
  void contribute_to_stage(const Lock& lock, Encoder& records) override;

 private:
  enum class PageState : uint8_t { kSaved, kChanged, kOutdated };
  struct Member {
    std::vector<Bucket> buckets;
    std::vector<PageState> pages;
    BucketCensus census;
  };

  template <typename Change>
  void update(BucketId id, const Change& change);
  template <typename Visit>
  void for_each_bucket(Lock& lock, const Visit& visit);
  std::span<Bucket> buckets_of(size_t device, size_t page);
  void note_change(Member& member, uint32_t index) const;
  void journal(const Lock& lock, BucketId id);
  void account(const Lock& lock, const Extent& extent, int sign);
  Sector tick() const;
  void begin_probation(const Lock& lock, BucketId id);

  Environment& env_;
  CacheDevices& devices_;
  Journal& journal_;
  const uint32_t first_;
  const size_t per_page_;
  std::array<Member, kMaxDevices> members_;
  std::vector<BucketId> in_open_entry_;
  std::vector<BucketId> unstaged_;  // Of those.
  uint64_t last_eviction_ = 0;
  uint64_t lost_buckets_ = 0;
  Sector traffic_;
  std::deque<BucketId> probation_;
  uint32_t dither_ = 0;
  // Every read looks at these, so they are kept off the cache lines that requests write.
  alignas(kCacheLine) std::atomic<uint64_t> evictions_ = 0;
  std::atomic<uint64_t> laps_ = 0;
};

}  // namespace bcache
