// Where the index may have nothing of one volume.
//
// ExtentMap tells it of every key that is inserted or erased. Evictions touch no key, so after one
// only a review of the whole volume puts it right.
#pragma once

#include "engine/base/range_set.h"
#include "engine/base/sync.h"

namespace bcache {

// Under the metadata lock. To stay small, it may take in ranges that are cached.
class Vacancies {
 public:
  void set(const Lock& /*lock*/, SectorRange range, bool is_vacant) {
    constexpr size_t kMostRanges = 8192;
    is_vacant ? ranges_.add(range) : ranges_.remove(range);
    if (ranges_.size() > kMostRanges) ranges_.coarsen();
  }
  const RangeSet& ranges(const Lock& /*lock*/) const { return ranges_; }

 private:
  RangeSet ranges_;
};

}  // namespace bcache
