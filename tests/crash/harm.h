// What corruption has really hit, and so what docs/safety.md lets it cost.
//
// A Medium knows what it would hold had every write gone right. That tells where each structure
// lies, and a comparison tells which copies are damaged. So the engine's own view of the damage
// plays no part.
#pragma once

#include "tests/crash/rig.h"

namespace bcache::sim {

struct Harm {
  bool is_possible = false;  // Some write to the cache has been corrupted.
  // The cache passes for an earlier state of itself, so no promise holds. Either the last commit is
  // corrupted and looks unfinished, or no copy of a superblock is current and an old one is valid.
  bool is_undetectable = false;
  // Every copy of some metadata is damaged, and the cache may hold dirty data.
  bool may_refuse_start = false;
  // It starts empty instead, and has to take over a journaled backing that is behind.
  bool may_refuse_backing = false;
  // Where in the index every copy of dirty data, or of a leaf with some, is damaged.
  RangeSet lost;

  // The same, in bytes of one volume, in order.
  std::vector<ByteRange> lost_in(CheckedVolume& volume) const;
};

Harm assess_harm(const Remains& remains);

}  // namespace bcache::sim
