// Bringing what the backing has into the cache: for misses, readahead and prefetching.
//
// A fill claims its range, so that concurrent misses fetch it once, but holds up no write: it
// watches for them, and gives up its data if one comes first.
#pragma once

#include <deque>

#include "engine/backing/backing_flusher.h"
#include "engine/base/progress.h"

namespace bcache {

// Thread-safe.
class Filler {
 public:
  // Begun before the range is looked up.
  struct Fill {
    RangeLocks::Claim claim;
    RangeLocks::Claim watch;
    uint64_t flush_failures = 0;
    uint64_t client = 0;
  };

  // `wake` asks for one more thread to call `step`. `filled` is called after each insertion.
  Filler(Environment& env, ExtentMap& map, BackingLink& link, BackingFlusher& flusher,
         RangeLocks& writes, Counters<VolumeCounter>& counters, std::function<void()> wake,
         std::function<void()> filled);

  Fill begin(SectorRange range, uint64_t client);
  // Reads `gaps`, which ascend, from the backing. What lies in `wanted` goes to `out`, and with a
  // `fill` all of it goes into the cache, if it can.
  Status fetch(std::span<const SectorRange> gaps, SectorRange wanted, Bytes out, Fill* fill,
               Urgency urgency);

  // The backing's block status. Holes are remembered, if `remember`.
  Result<std::vector<Allocation>> block_status(StatusQuery query, bool remember, Urgency urgency);

  // The size of a background fetch.
  ByteCount fetch_size() const;
  // Fetches in the background, unless too much is waiting already.
  void queue(SectorRange range, bool speculative);
  // Returns when `range` has been fetched, with the background threads' help.
  Status prefetch(SectorRange range, const Progress& progress);
  Duration step();

 private:
  struct Task {
    SectorRange range;
    bool speculative;
  };

  Status fetch_missing(const Task& task);
  Result<std::vector<SectorRange>> missing(SectorRange range);
  Status learn_holes(SectorRange range);
  bool secure(Fill& fill);

  Environment& env_;
  ExtentMap& map_;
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
