// What the hit ratio would be in a cache of another size, from how reads fare in this one.
//
// A read's *distance* is how much other data was used since its own was last, as a share of the
// cache. In a cache twice as large every distance is half as long, so all that is needed is the
// chance of a miss at each distance. Exact LRU misses just when it is above 1, and this cache's own
// chances can be measured. The first ignores what replacement and readahead do. The second makes
// too little of a change of size, which also changes the pressure on the cache. The forecast is the
// mean of the two, each scaled to pass through the measured ratio.
#pragma once

#include <array>
#include <optional>

#include "engine/base/units.h"

namespace bcache {

// The sizes on the curve, in percent of the present one. Each is √2 times the one before.
inline constexpr std::array<unsigned, 9> kCurveSizes = {25, 35, 50, 71, 100, 141, 200, 283, 400};
inline constexpr size_t kPresentSize = 4;

// Reads, or their bytes, by distance. The amounts fade, and so are not whole.
struct ReuseTally {
  // Bins are √2 wide, and the largest end at the sizes of the curve. One more is for the reads of
  // data that is new, or further away than that.
  static constexpr size_t kBins = 24;
  static constexpr size_t kFarBin = kBins - 1;
  static size_t bin_of(double distance);

  struct Outcomes {
    double all = 0;
    double missed = 0;
  };

  Outcomes measured;                    // Of every read.
  std::array<Outcomes, kBins> sampled;  // Scaled up to stand for every read.
  double evidence = 0;                  // Reads that were sampled, and that were expected to be.

  // Adds `other`, times `weight`.
  void add(const ReuseTally& other, double weight = 1);
};

// The cache that a tally was made in.
struct CacheRoom {
  ByteCount size;           // Of its device, or the smaller of two.
  ByteCount capacity;       // For data.
  ByteCount reserved;       // The part of that which thin volumes take.
  ByteCount smallest;       // The least `size` that would work.
  bool is_empty = true;     // Or nearly.
  bool has_filled = false;  // Or nearly, at this size.
  uint64_t evictions = 0;

  ByteCount size_at(size_t point) const { return size * kCurveSizes[point] / 100; }
};

// What has been seen of the reads of one volume, or of several.
struct ReuseProfile {
  ReuseTally requests;  // Those that count towards the hit ratio.
  ReuseTally bytes;     // Of those, and of streams that bypassed the cache.
  CacheRoom room;
  double cachefuls_seen = 0;  // The traffic of all volumes since the server started.
  bool started_warm = false;  // So data that looks new may not be.

  // Adds another volume of the same cache.
  void add(const ReuseProfile& other);
};

// The share of hits, from 0 to 1, at each of kCurveSizes. It never falls as the size rises. Empty
// where too little has been seen to tell, and at a size that is not possible.
using HitCurve = std::array<std::optional<double>, kCurveSizes.size()>;

struct SizeForecast {
  enum class Verdict {
    kTooFewReads,
    kLargerHelps,
    kLargerHelpsBytes,  // Only the ratio by bytes would rise.
    kNotFull,
    kLargerDoesNotHelp,
  };

  HitCurve requests;
  HitCurve bytes;
  Verdict verdict = Verdict::kTooFewReads;
};

SizeForecast forecast_sizes(const ReuseProfile& profile);

}  // namespace bcache
