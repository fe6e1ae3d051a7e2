// When each change to a volume was issued, answered and flushed, from its first life to its last.
//
// It tells whether a disk is one that a power cut could have left at a single moment: every write
// that had been flushed by then is there, or one that was not over before it began, and no write
// that was issued later.
#pragma once

#include "engine/base/result.h"
#include "tests/crash/cells.h"

namespace bcache::sim {

class Timeline {
 public:
  using Tick = uint32_t;
  static constexpr Tick kNotYet = UINT32_MAX;
  // What a trim leaves.
  static constexpr Value kAnything = UINT32_MAX;

  // Changes are numbered from 1, in the order in which they begin.
  void begin(CellRange range, Value value, Tick now) { changes_.push_back({range, value, now}); }
  // One that has `failed` may be there, and need never be.
  void end(Value change, bool failed, Tick now);
  void refuse(Value change) { changes_[change].range = {}; }
  void make_durable(Value change, Tick now);
  // A flush that began at `began` has been answered.
  void flush(Tick began, Tick now);
  // No later flush vouches for this change, since the client is told that it may be lost.
  void doubt(Value change) { changes_[change].may_be_lost = true; }
  void crash(Tick now);

  // `disk` is the whole volume. The moment must not be before `earliest`.
  Status check(const Cells& cells, ConstBytes disk, WallTime earliest) const;

 private:
  struct Change {
    CellRange range;
    Value value = kZeroes;
    Tick began = 0;
    Tick ended = kNotYet;
    Tick flushed = kNotYet;
    WallTime flushed_when;
    bool may_be_lost = false;
  };
  using Moments = std::vector<Range<Tick>>;

  static Moments moments_with(Value found, const std::vector<const Change*>& history);

  std::vector<Change> changes_{{.ended = 0}};  // The first stands for the zeroes of a new disk.
  size_t first_open_ = 1;                      // No earlier change can still come to be flushed.
};

}  // namespace bcache::sim
