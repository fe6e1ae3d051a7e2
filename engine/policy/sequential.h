// Telling streams from random I/O.
//
// A backup or a copy would push the working set out of the cache, and slow disks are good at it
// anyway. So the last requests are remembered by where they ended; one that starts there continues
// a run, and a run past the cutoff is a stream.
//
// A client whose runs are long on average is taken to be starting another stream when it starts a
// run. The average is over runs, not requests, and counts each run when it begins: random I/O
// beside a backup on one connection is a great many short runs, and keeps it low.
#pragma once

#include <array>

#include "engine/base/sync.h"

namespace bcache {

// What the engine remembers of one connection.
struct Client {
  uint64_t id = 0;  // Distinct clients' writes go to distinct buckets, where there are enough.
  // The detector's: the run that it began last, and the average of those before.
  uint64_t current_stream = 0;
  ByteCount current_run;
  ByteCount average_run;
};

struct Run {
  ByteCount length;     // Including the request.
  ByteCount average;    // Of the client's finished runs.
  uint64_t stream = 0;  // The same for every request of a run.
};

// Thread-safe.
class SequentialDetector {
 public:
  static constexpr size_t kStreams = 128;

  // Without `merge`, every request is a run of its own.
  Run observe(Client& client, ByteRange request, bool merge);

 private:
  struct Stream {
    uint64_t id = 0;
    ByteCount begin;
    ByteCount length;
    uint64_t in_order = 0;  // Requests that began just where it ended.
    bool continued = false;
  };

  size_t find(ByteRange request) const;
  size_t choose_victim();

  alignas(kCacheLine) Mutex mutex_;
  uint64_t runs_ = 0;
  size_t hand_ = 0;
  std::array<ByteCount, kStreams> ends_{};  // Apart from the rest, to be scanned quickly.
  std::array<Stream, kStreams> streams_{};
};

}  // namespace bcache
