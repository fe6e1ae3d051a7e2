// Reading ahead of a stream of hits, from the cache's devices into RAM.
//
// A request that reaches one window of the volume asks for the next. A window holds verified data
// and the keys that it was read by. It serves only those keys, so nothing has to invalidate it.
#pragma once

#include "engine/base/job.h"
#include "engine/gc/mover.h"

namespace bcache {

// Thread-safe.
class HitReadahead {
 public:
  HitReadahead(Environment& env, ExtentMap& map, DataReader& reader, Mover& mover)
      : env_(env), map_(map), reader_(reader), mover_(mover) {}

  // For each request of a stream that has hit.
  void follow(SectorRange request);
  // Fills `out` with the extent's data, if windows have all of it. Waits for those on their way.
  bool read(const Extent& extent, Bytes out);
  Job& job() { return job_; }

 private:
  struct Window {
    SectorRange range;
    TimePoint expiry;
    DataReader::Loan loan;
    enum { kWanted, kLoading, kLoaded } state = kWanted;
    Sector unread;  // It is dropped when none is.
    std::vector<Extent> extents;
    AlignedBuffer data;
  };

  std::shared_ptr<Window> find(const Lock& lock, Sector position) const;
  void load(Lock& lock, Window& window);
  Status fill(Window& window);
  Duration step();

  Environment& env_;
  ExtentMap& map_;
  DataReader& reader_;
  Mover& mover_;
  Mutex mutex_;
  Condition loaded_;
  std::vector<std::shared_ptr<Window>> windows_;  // Oldest first.
  Job job_{env_.dispatcher, "bcache-ahead", 2, [this] { return step(); }};
};

}  // namespace bcache
