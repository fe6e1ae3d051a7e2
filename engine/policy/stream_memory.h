// Noticing that streams come back, with sequential-cutoff=auto.
//
// A backup is read once, but a file that is read or written in one long run is often used again
// soon. So the last cacheful of streams is remembered, cached or not. A request that meets one is
// worth caching. So are new streams, for as far into them as enough of the earlier ones came back.
#pragma once

#include <array>
#include <deque>

#include "engine/base/sync.h"
#include "engine/policy/sequential.h"

namespace bcache {

// Thread-safe.
class StreamMemory {
 public:
  // For a request of a stream, or a read that has missed. Whether most of it was in an earlier
  // stream.
  bool comes_back(ByteRange request, const Run& run, bool is_write);
  // For every request of a stream.
  struct Prospect {
    bool is_likely_back = false;  // Enough of its like have lately come back.
    // What streams have read, or written, since they last paused, and not yet made good by coming
    // back. A copy may consist of many runs.
    ByteCount outstanding;
  };
  Prospect remember(ByteRange request, const Run& run, bool is_write, ByteCount cache_capacity,
                    TimePoint now);

 private:
  // Reads and writes each have a grade for every doubling of the run's length.
  static constexpr size_t kGrades = 12;
  struct Record {
    ByteCount passed;
    ByteCount came_back;
  };
  struct Flow {
    ByteCount outstanding;
    TimePoint last_seen;
  };
  struct Stretch {
    ByteRange range;
    uint64_t stream;
    size_t grade;
    ByteCount passed_at;  // What `passed_` was when it last grew.
    ByteCount came_back;
  };

  Mutex mutex_;
  std::array<Record, 2 * kGrades> records_{};
  std::array<Flow, 2> flows_{};    // Of reads, and of writes.
  std::deque<Stretch> stretches_;  // Oldest first.
  ByteCount passed_;
};

}  // namespace bcache
