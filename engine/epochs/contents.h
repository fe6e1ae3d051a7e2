// What one epoch wrote, as the index has it: the volume's keys with its tag, and those in its
// layer. Once the epoch is closed that no longer changes, though the keys move.
//
// A layer is all in one place, but the tagged keys lie among those of every other epoch. So one
// walk *gathers* copies of them for as many epochs as memory allows. The index is then asked only
// for data that has moved since, and for an epoch that is too large to gather.
#pragma once

#include <deque>

#include "engine/store/store.h"

namespace bcache {

// Thread-safe.
class EpochContents {
 public:
  // For a first part of `epochs`, at least one. They are closed, and their writes have ended.
  static Result<std::deque<EpochContents>> gather(Store& store, SectorRange volume,
                                                  Range<uint64_t> epochs);
  // When the backing durably has them: their keys turn clean, and their layers are emptied. They
  // are consecutive.
  static Status forget(SectorRange volume, const std::vector<const EpochContents*>& epochs);

  EpochContents(Store& store, uint64_t epoch) : store_(store), epoch_(epoch) {}

  uint64_t epoch() const { return epoch_; }
  // From now on, leaves out what later epochs have overwritten.
  void skip_overwritten() { has_overwritten_ = false; }
  // From now on, asks the index where the data is.
  void distrust_pointers() { trusts_pointers_ = false; }

  // For a range of the volume itself. The first is a DirtyLookup. The second gets to the end or
  // fails, and may add the clean extents.
  Result<Sector> scan(SectorRange range, std::vector<Extent>& out) const;
  Status lookup(SectorRange range, std::vector<Extent>& out, bool dirty_only) const;

 private:
  Result<Sector> find(SectorRange range, std::vector<Extent>& out, Lookup options) const;
  Result<Sector> find_gathered(SectorRange range, std::vector<Extent>& out, Lookup options) const;
  // A pointer from another era may look live, and not be.
  std::pair<uint64_t, uint64_t> era() const {
    return {store_.buckets.laps(), store_.devices.admissions()};
  }

  Store& store_;
  const uint64_t epoch_;
  const std::pair<uint64_t, uint64_t> era_ = era();
  SharedKeySet gathered_;  // May be null.
  bool has_overwritten_ = true;
  std::atomic<bool> trusts_pointers_ = true;
};

}  // namespace bcache
