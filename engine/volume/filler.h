// Bringing what the backing has into the cache: for misses, readahead and prefetching.
//
// A fill claims its range, so that concurrent misses fetch it once, but holds up no write: it
// watches for them, and gives up its data if one comes first.
#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/base/gate.h"
#include "engine/policy/miss_curve.h"

namespace bcache {

// Of a fetch that no client's thread makes itself, from the most urgent to the least.
enum class Purpose {
  kPartOfARead,
  kHint,      // A client's cache request.
  kExpected,  // As in Origin.
  kGuess,     // Readahead.
  kWarming,   // These two are as in Origin.
  kFilling,
};

// Thread-safe.
class Filler {
 public:
  // Begun before the range is looked up.
  struct Fill {
    RangeLocks::Claim claim;
    RangeLocks::Claim watch;
    uint64_t flush_failures = 0;
    Origin origin;
  };

  // `filled` is called after each insertion.
  Filler(Environment& env, ExtentMap& map, MissCurve& curve, BackingLink& link,
         BackingFlusher& flusher, RangeLocks& writes, Counters<VolumeCounter>& counters,
         std::function<void()> filled);

  // Waits for any other fill of the range.
  Fill begin(SectorRange range, const Origin& origin);
  // Nothing if there is one.
  std::optional<Fill> try_begin(SectorRange range, const Origin& origin);
  // Reads `gaps`, which ascend, from the backing. What lies in `wanted` goes to `out`, and with a
  // `fill` all of it goes into the cache, if it can.
  Status fetch(std::span<const SectorRange> gaps, SectorRange wanted, Bytes out, Fill* fill,
               Urgency urgency);

  // The backing's block status. Holes are remembered, if `remember`.
  Result<std::vector<Allocation>> block_status(StatusQuery query, bool remember, Urgency urgency);

  // Remembers the holes in a first part of `range`, as far as the backing tells, and returns where
  // that part ends.
  Sector map_holes(SectorRange range);
  // Has the next fetch in `range` ask for holes again.
  void forget_holes(SectorRange range);

  // Fetches what is not cached of `range`, on this thread, and returns how much that was.
  Result<Sector> fetch_missing(SectorRange range, Purpose purpose);
  // Where the cached data at the beginning of `range` ends, or somewhere before that.
  Sector end_of_cached(SectorRange range);

 private:
  Status keep(SectorRange range, ConstBytes data, const Fill& fill);
  Result<std::vector<SectorRange>> missing(SectorRange range);
  Status learn_holes(SectorRange range);
  bool secure(Fill& fill);
  void note_unasked(SectorRange filled, const Origin& origin);

  Environment& env_;
  ExtentMap& map_;
  MissCurve& curve_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  RangeLocks& writes_;
  Counters<VolumeCounter>& counters_;
  const std::function<void()> filled_;
  RangeLocks fills_;

  Gate asking_for_holes_;  // So that the threads of one order do not all ask.
  Mutex mutex_;
  RangeSet asked_for_holes_;
};

}  // namespace bcache
