// A fixed choice of one sector in every 2^level, for estimates that need not see them all.
//
// Each aligned run of 2^level sectors has exactly one chosen sector, which is found by halving the
// run again and again, with a hash picking the half. So a search ends as soon as the half lies
// outside the request, after two hashes on average, and each level's sectors are among those of the
// level below.
#pragma once

#include "engine/base/units.h"

namespace bcache {

class SectorSample {
 public:
  // `level` is at least 1.
  explicit SectorSample(unsigned level) : stride_(uint64_t{1} << level) {}

  // How much a chosen sector stands for.
  Sector stride() const { return Sector(stride_); }

  // The first chosen sector in `range`, or else its end.
  Sector first_in(SectorRange range) const {
    const Range<uint64_t> wanted{range.begin.value, range.end.value};
    // The last run may end at 2^64, so runs are counted and not compared.
    for (uint64_t run = wanted.begin & -stride_, left = wanted.end - run; !range.empty();
         run += stride_, left -= stride_) {
      uint64_t at = run;
      for (uint64_t half = stride_ / 2;; half /= 2) {
        at += half * coin(at + half);
        if (at >= wanted.end || at + (half - 1) < wanted.begin) break;
        if (half == 1) return Sector(at);
      }
      if (left <= stride_) break;
    }
    return range.end;
  }

  // The next after `chosen`, or else `end`.
  Sector next(Sector chosen, Sector end) const {
    const Sector last_of_run(chosen.value | (stride_ - 1));
    return last_of_run < end ? first_in({last_of_run + Sector(1), end}) : end;
  }

  bool contains(Sector sector) const { return first_in({sector, sector + Sector(1)}) == sector; }

 private:
  static uint64_t coin(uint64_t middle) {
    const uint64_t hash = middle * 0x9e3779b97f4a7c15;
    return (hash ^ hash >> 32) * 0xd6e8feb86659fd93 >> 63;
  }

  uint64_t stride_;
};

}  // namespace bcache
