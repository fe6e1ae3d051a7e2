// What to fetch ahead of a stream, in the background, with readahead=auto.
//
// The window grows with the run, so that a run which stops has wasted no more than it used.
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

  Mutex mutex_;
  std::deque<Stream> streams_;
};

}  // namespace bcache
