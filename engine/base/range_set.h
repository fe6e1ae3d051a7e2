#pragma once

#include <map>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

// A set of sectors, held as the fewest ranges.
class RangeSet {
 public:
  void add(SectorRange range);
  void add(const RangeSet& other);
  void remove(SectorRange range);
  // Halves the number of ranges by filling the smallest gaps. The set only grows.
  void coarsen();

  bool empty() const { return begin_by_end_.empty(); }
  size_t size() const { return begin_by_end_.size(); }
  bool overlaps(SectorRange range) const;
  bool contains(SectorRange range) const { return first_within(range) == range; }
  Sector total() const;
  // The first of `within`; empty if there is none.
  SectorRange first_within(SectorRange window) const;
  // In ascending order, clipped to `window`.
  std::vector<SectorRange> within(SectorRange window) const;
  std::vector<SectorRange> ranges() const { return within({Sector(0), Sector(UINT64_MAX)}); }

  bool operator==(const RangeSet&) const = default;

 private:
  std::map<Sector, Sector> begin_by_end_;
};

}  // namespace bcache
