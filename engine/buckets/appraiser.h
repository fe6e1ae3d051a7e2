// Keeps the buckets' worth up to date, as data is stored, read and moved.
//
// It applies engine/policy/worth.h to what engine/policy/history.h remembers. With a `replacement`
// other than `frequency`, it only keeps the history, which readahead uses too.
#pragma once

#include "engine/buckets/data_writer.h"
#include "engine/policy/history.h"

namespace bcache {

// Why data is being stored.
struct Origin {
  enum class Cause {
    kRead,
    kWrite,
    kWarming,   // An operator's command.
    kExpected,  // The profile of bcache-warm, which may be out of date.
    kFilling,   // bcache-warm=all.
  };

  Cause cause = Cause::kRead;
  SectorRange asked;  // The request. Whatever lies outside it is a guess.
  uint64_t client = 0;
};

class Appraiser {
 public:
  Appraiser(Environment& env, BucketTable& table, ByteCount capacity);

  // Whether `range` was evicted and is now asked for again, and so belongs beside hot data.
  bool has_returned(const Lock& lock, SectorRange range, const Origin& origin) const;
  void note_stored(const Lock& lock, const Extent& extent, const Origin& origin, DataKind kind);
  void note_moved(const Lock& lock, const Extent& extent);
  // `extent` is part of the answer to a read of `request`.
  void note_hit(const Lock& lock, const Extent& extent, Sector request);

  // For a bucket that is due to be evicted: whether it is to stay instead.
  bool spares(const Lock& lock, const Bucket& bucket) const;
  // For each clean extent of such a bucket: the parts to carry over, which are taken out of
  // `budget`. None if the bucket is spared.
  std::vector<SectorRange> review(const Lock& lock, const Extent& extent, Sector& budget);

  const History& history(const Lock& /*lock*/) const { return history_; }
  // These need no lock. The capacity is as it was when data was last stored.
  ByteCount capacity() const { return to_bytes(capacity_); }
  ByteCount memory() const { return memory_; }

 private:
  bool is_on() const { return env_.settings.replacement.get() == Replacement::kFrequency; }
  void follow_capacity(const Lock& lock);
  void admit(const Lock& lock, const Extent& extent, Merit merit, Sector amount, Sector request);
  void add_worth(const Lock& lock, const Extent& extent, double worth);

  Environment& env_;
  BucketTable& table_;
  History history_;
  Ageing ageing_;
  CarryAllowance allowance_;
  std::atomic<Sector> capacity_;
  std::atomic<ByteCount> memory_;
};

}  // namespace bcache
