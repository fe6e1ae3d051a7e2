// Which of a volume's requests are cached, and which go around the cache.
//
// This gathers the facts; engine/policy/bypass.h weighs them.
#pragma once

#include "engine/policy/bypass.h"
#include "engine/policy/stream_memory.h"
#include "engine/volume/warmer.h"

namespace bcache {

// Thread-safe.
class Admission {
 public:
  Admission(Store& store, const VolumeRecord& record, VolumeSession& session, BackingLink& link,
            Warmer& warmer);

  // Why the request should not be cached, as the counter that its bytes go to.
  std::optional<VolumeCounter> bypass_reason(SectorRange range, const Run& run, bool is_write);
  // For a read that the backing had to answer.
  void note_miss(SectorRange range, const Run& run);

 private:
  StreamOutlook outlook(SectorRange range, const Run& run, bool is_write);

  Store& store_;
  const bool thin_;
  VolumeSession& session_;
  BackingLink& link_;
  Warmer& warmer_;
  StreamMemory streams_;
};

}  // namespace bcache
