// What to fetch before it is asked for, with readahead=auto.
//
// Ahead of a stream: a window that grows with the run, so that a run which stops has wasted no more
// than it used. Around a lone miss: the rest of its block, as long as such guesses pay. Each guess
// costs a credit, and earns three if a good part of it is read.
#pragma once

#include <deque>
#include <vector>

#include "engine/base/sync.h"
#include "engine/policy/sequential.h"

namespace bcache {

struct ReadaheadLimits {
  ByteCount fetch;   // The size of one request; a power of two.
  ByteCount window;  // The farthest ahead of a stream.
  ByteCount end;     // Of the volume.
};

// The request size for a backing: no less than it prefers, and enough to hide its latency.
ByteCount choose_fetch_size(ByteCount balanced_request, ByteCount preferred_block);

// Thread-safe.
class Readahead {
 public:
  // For a read that is being cached. Returns what to fetch in the background, in order.
  std::vector<ByteRange> plan(ByteRange request, const Run& run, bool missed,
                              const ReadaheadLimits& limits);

 private:
  struct Stream {
    uint64_t id;
    ByteCount planned_until;
  };
  struct Guess {
    ByteRange range;
    ByteCount used;
  };
  static constexpr int kMostCredits = 32;

  std::vector<ByteRange> follow(const Lock& lock, ByteRange request, const Run& run, bool missed,
                                const ReadaheadLimits& limits);
  std::vector<ByteRange> guess(const Lock& lock, ByteRange request, const ReadaheadLimits& limits);
  void credit_use(const Lock& lock, ByteRange request);

  Mutex mutex_;
  std::deque<Stream> streams_;
  std::deque<Guess> guesses_;
  int credits_ = 4;
  uint64_t misses_ = 0;
};

}  // namespace bcache
