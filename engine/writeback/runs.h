// Turning dirty extents into requests that suit the backing.
#pragma once

#include <vector>

#include "engine/base/grid.h"
#include "engine/format/extent.h"

namespace bcache {

// One request: whole write units, all zero or else written as data.
struct WriteRun {
  SectorRange range;
  ExtentKind kind = ExtentKind::kData;
};

struct RunShape {
  Grid grid;
  SectorRange volume;
  bool whole_units_only = false;  // Leave out the units that are only partly dirty.
};

inline constexpr size_t kMostRuns = 2048;

// Takes the dirty ones of `extents`, which ascend. May stop early, at kMostRuns.
std::vector<WriteRun> plan_runs(std::span<const Extent> extents, const RunShape& shape);
// Where to go on after `runs`, whose extents were looked up as far as `reached`.
Sector resume_after(std::span<const WriteRun> runs, Sector reached);

}  // namespace bcache
