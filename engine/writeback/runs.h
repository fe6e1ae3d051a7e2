// Turning dirty extents into requests that suit the backing.
#pragma once

#include <list>
#include <vector>

#include "engine/base/grid.h"
#include "engine/base/result.h"
#include "engine/format/extent.h"

namespace bcache {

// One request: whole write units, all zero or else written as data. Or a piece of an epoch.
struct WriteRun {
  SectorRange range;
  ExtentKind kind = ExtentKind::kData;
  ByteCount bytes;    // What it takes of the link. Zeroes count as one unit.
  uint32_t slot = 0;  // For a piece.
};
// A list, so that moving runs about takes no memory, and none can get lost for lack of it.
using WriteRuns = std::list<WriteRun>;

struct RunShape {
  Grid grid;
  SectorRange volume;
  bool whole_units_only = false;  // Leave out the units that are only partly dirty.

  // The volume's first and last units count as whole, though it has only a part of each.
  SectorRange whole_units(SectorRange range) const;
};

inline constexpr size_t kMostRuns = 2048;
inline constexpr size_t kExtentsPerScan = 1024;

// Takes the dirty ones of `extents`, which ascend. May stop early, at kMostRuns.
std::vector<WriteRun> plan_runs(std::span<const Extent> extents, const RunShape& shape);
// Where to go on after `runs`, whose extents were looked up as far as `reached`.
Sector resume_after(std::span<const WriteRun> runs, Sector reached);

// As ExtentMap::lookup, for about kExtentsPerScan dirty extents.
using DirtyLookup = std::function<Result<Sector>(SectorRange, std::vector<Extent>&)>;
// Takes a first part off `rest`, and gives its runs.
Status scan_runs(const DirtyLookup& lookup, const RunShape& shape, SectorRange& rest,
                 WriteRuns& runs);

// What dirty data costs on the link, as far as a bounded walk shows.
struct DirtyCensus {
  ByteCount dirty;
  ByteCount data;      // That without zeroes.
  ByteCount in_units;  // That in whole write units.
  size_t extents = 0;

  // Returns how far it got.
  Sector add(const DirtyLookup& lookup, RunShape shape);
};

}  // namespace bcache
