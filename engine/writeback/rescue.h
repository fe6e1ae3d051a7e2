// Getting the dirty data out of a cache that has failed, as far as it can be read.
#pragma once

#include "engine/index/extent_map.h"

namespace bcache {

struct WritebackContext;

struct Rescued {
  RangeSet left_behind;
  // Some of it never reached the cache either, so it exists only in memory.
  bool leaves_unsaved_writes = false;
  bool is_put_off = false;  // Nothing was tried, since the backing may not be written yet.
};

// All that is dirty in `ranges` and not left behind is on the backing, and flushed.
Rescued rescue_dirty_data(WritebackContext context, const RangeSet& ranges);

// For when the backing cannot be written.
Rescued leave_behind(const RangeSet& ranges, ExtentMap& map);

}  // namespace bcache
