#pragma once

#include "engine/base/units.h"

namespace bcache {

// The buckets that can hold data or nodes, by what they hold now.
struct BucketCensus {
  uint64_t free = 0;
  uint64_t clean = 0;
  uint64_t held = 0;  // Some of their data is dirty, pinned or thin.
  uint64_t metadata = 0;
  uint64_t dirty = 0;       // Those of the held that writeback can free.
  uint64_t expendable = 0;  // Those of the clean with nothing left that is worth keeping.
  uint64_t empty = 0;       // Those of the expendable with nothing left at all.
  Sector live;
  Sector held_sectors;

  BucketCensus& operator+=(const BucketCensus& other) {
    return *this = {
               free + other.free,         clean + other.clean, held + other.held,
               metadata + other.metadata, dirty + other.dirty, expendable + other.expendable,
               empty + other.empty,       live + other.live,   held_sectors + other.held_sectors};
  }
  uint64_t total() const { return free + clean + held + metadata; }
};

}  // namespace bcache
