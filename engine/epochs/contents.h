// What one epoch wrote, as the index has it: the volume's keys with its tag, and those in its
// layer. Once the epoch is closed that no longer changes, though the keys move.
#pragma once

#include "engine/index/extent_map.h"

namespace bcache {

// Thread-safe.
class EpochContents {
 public:
  EpochContents(ExtentMap& map, uint64_t epoch) : map_(map), tag_(tag_of(epoch)) {}

  // From now on, leaves out what later epochs have overwritten.
  void skip_overwritten() { has_overwritten_ = false; }

  // As ExtentMap::lookup, for a range of the volume itself. `options` may ask for clean extents.
  Result<Sector> lookup(SectorRange range, std::vector<Extent>& out, Lookup options) const;
  // The same, but it gets to the end or fails.
  Status lookup_all(SectorRange range, std::vector<Extent>& out, Lookup options) const;
  // When the backing durably has it: its keys in `volume` turn clean, and its layer is emptied.
  Status forget(SectorRange volume) const;

 private:
  ExtentMap& map_;
  const EpochTag tag_;
  bool has_overwritten_ = true;
};

}  // namespace bcache
