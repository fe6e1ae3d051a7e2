// Bringing what the backing has into the cache: for misses, readahead and prefetching.
//
// A fill claims its range, so that concurrent misses fetch it once, but holds up no write: it
// watches for them, and gives up its data if one comes first.
#pragma once

#include <deque>

#include "engine/backing/backing_flusher.h"
#include "engine/base/progress.h"
#include "engine/policy/miss_curve.h"

namespace bcache {

// Thread-safe.
class Filler {
 public:
  // Of a fetch that no client's thread makes itself.
  enum class Purpose {
    kGuess,  // Readahead.
    kHint,   // A client's cache request.
    kPartOfARead,
    kWarming,  // These three are as in Origin.
    kExpected,
    kFilling,
  };
  // Begun before the range is looked up.
  struct Fill {
    RangeLocks::Claim claim;
    RangeLocks::Claim watch;
    uint64_t flush_failures = 0;
    Origin origin;
  };

  // `wake` asks for one more thread to call `step`. `filled` is called after each insertion.
  Filler(Environment& env, ExtentMap& map, MissCurve& curve, BackingLink& link,
         BackingFlusher& flusher, RangeLocks& writes, Counters<VolumeCounter>& counters,
         std::function<void()> wake, std::function<void()> filled);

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

  // Fetches what is not cached of `range`, on this thread.
  Status fetch_missing(SectorRange range, Purpose purpose);
  // One way to the backing is left for clients' misses.
  uint32_t most_background_fetches() const;
  // The size of a background fetch.
  ByteCount fetch_size() const;
  // Fetches in the background, unless too much is waiting already.
  void queue(SectorRange range, Purpose purpose);
  // Returns when `range` has been fetched, with the background threads' help.
  Status prefetch(SectorRange range, Purpose purpose, const Progress& progress);
  Duration step();

 private:
  struct Task {
    SectorRange range;
    Purpose purpose;
  };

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
  const std::function<void()> wake_;
  const std::function<void()> filled_;
  RangeLocks fills_;

  Mutex mutex_;
  std::deque<Task> tasks_;
  uint32_t running_ = 0;
  RangeSet asked_for_holes_;
};

inline constexpr uint32_t kMostBackgroundFetches = 8;

}  // namespace bcache
