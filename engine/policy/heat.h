// How often each part of the volumes has been read lately, cached or not.
//
// A bucket's priority cannot tell its hot extents from its cold ones. This can, and it remembers
// data that has been evicted, so that what comes back is known to be worth keeping. It is a
// count-min sketch of four-bit counters, all of which are halved as data passes through the cache.
#pragma once

#include <atomic>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

// Thread-safe. Racing updates may be lost, which an estimate can afford.
class HeatMap {
 public:
  static constexpr unsigned kHottest = 15;

  // Sized for a cache of `capacity`, within `memory`.
  HeatMap(ByteCount capacity, ByteCount memory);

  // A request that `continues` a run does not count again for where the last one ended.
  void record(SectorRange range, bool continues);
  unsigned heat(SectorRange range) const;
  // For data that is kept on the strength of its heat: to be kept again, it must be read again.
  void spend(SectorRange range);
  // Counts data that was up for eviction. All heat halves when four cachefuls have been.
  void cool(ByteCount turned_over);
  ByteCount memory() const { return ByteCount(words_.size() * sizeof(uint64_t)); }

 private:
  unsigned count(uint64_t granule) const;
  void change(uint64_t granule, unsigned from, unsigned to);

  const ByteCount capacity_;
  Sector granule_;
  std::vector<std::atomic<uint64_t>> words_;
  std::atomic<uint64_t> turned_over_ = 0;
};

}  // namespace bcache
