// What to fetch ahead of a stream, in the background, with readahead=auto.
//
// The window grows with the run, and what lies in it when the run stops goes unread. So it also
// keeps to a *credit*, which reading earns and unread data uses up. Earlier runs that got as far
// correct that: it covers what most of them went on to read, and not what hardly any did.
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
    ByteCount read_until;
    ByteCount length;
    uint64_t first_read = 0;  // By the count of `reads_`.
    uint64_t last_read = 0;
  };

  ByteCount learnt_window(const Lock& lock, const Stream& stream) const;

  static constexpr ByteCount kMostCredit = 32_MiB;
  Mutex mutex_;
  std::deque<Stream> streams_;
  uint64_t reads_ = 0;
  ByteCount credit_ = kMostCredit;
};

}  // namespace bcache
