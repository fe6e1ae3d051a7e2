// When a volume's writeback runs, and how hard. The first row that applies decides:
//
//   a drain, or a degraded mirror          flat out
//   writeback-running=false                not at all
//   data near writeback-max-age            flat out, for one whole sweep
//   the cache is close to full             flat out, or at a fixed writeback-rate
//   within writeback-delay                 not at all
//   a fixed writeback-rate                 at that rate
//   clients are idle, or the target is 0   flat out
//   otherwise                              as the controller allows
#pragma once

#include "engine/base/settings.h"
#include "engine/io/backing.h"
#include "engine/policy/writeback_rate.h"

namespace bcache {

// What the pacer is told.
struct DirtyState {
  ByteCount dirty;
  ByteCount level;  // How much of the cache it takes, counting half-empty buckets.
  ByteCount target;
  double pressure = 0;  // 1 when new writes go around the cache.
  uint64_t client_requests = 0;
  bool must_drain = false;
  bool cache_failed = false;
  BackingHealth backing;
  Duration age{};  // Of the oldest dirty data, if that is on record from before this run.
};

inline constexpr double kCloseToFull = 0.85;

// Whether the cache is close to full, and this volume has its share in that.
inline bool is_pressed(const DirtyState& state) {
  return state.pressure >= kCloseToFull && state.level >= state.target;
}

struct Pace {
  Duration wait{};        // Zero if a write may start.
  bool thorough = false;  // Partial blocks are wanted now, too.
  // The aim is to free space, not to finish: old data frees whole buckets, and young data is likely
  // to be overwritten.
  bool oldest_first = false;
  bool yields = true;  // To clients' misses.
};

class Pacer {
 public:
  explicit Pacer(const Settings& settings) : settings_(settings) {}

  Pace decide(TimePoint now, const DirtyState& state);
  void note_write(ByteCount bytes) {
    if (metered_) rate_.spend(bytes);
  }
  void note_landed(TimePoint now, ByteCount bytes);
  // Everything that was dirty at `began` has been written.
  void note_sweep(TimePoint began) { dirty_since_ = std::max(dirty_since_, began); }

  // A second.
  ByteCount allowed_rate() const;
  ByteCount throughput() const { return throughput_; }

 private:
  void observe(TimePoint now, const DirtyState& state);
  Pace choose(TimePoint now, const DirtyState& state);

  const Settings& settings_;
  WritebackRate rate_;
  bool metered_ = true;
  bool is_dirty_ = false;
  TimePoint became_dirty_;
  TimePoint dirty_since_;  // Nothing dirty is older.
  uint64_t client_requests_ = 0;
  TimePoint clients_last_seen_;
  // What has landed at the present pace, and in how long. The past counts ever less in both.
  struct Sample {
    TimePoint end;
    double bytes = 0;
    double seconds = 0;
  } sample_;
  ByteCount throughput_;
};

}  // namespace bcache
