// Filling: copying a whole volume into the cache's unused space, and keeping it there.
//
// The index is the only record of progress, so a restart loses none. A *survey* looks the volume
// up, to learn its vacancies. Each *round* has the prefetcher fetch those, until none is left.
// Writes that go around the cache leave new ones. An eviction may have taken anything, and so calls
// for another survey. The copy is complete only once it is *sealed*: known to be of one version of
// the backing, and committed.
#pragma once

#include "engine/identity/change_monitor.h"
#include "engine/store/report.h"
#include "engine/volume/prefetcher.h"

namespace bcache {

// Thread-safe.
class Hydrator {
 public:
  Hydrator(Store& store, const VolumeSession& session, BackingLink& link, Filler& filler,
           Prefetcher& prefetcher, ChangeMonitor& monitor, std::string title);
  ~Hydrator() { end(); }

  // It is idle but between these two. No step may be under way at the second.
  void begin();
  void end();
  Job& job() { return job_; }
  FillReport report() const;

 private:
  // Whatever can make data vanish without a change to its key.
  struct Circumstances {
    uint64_t lost_buckets = 0;
    size_t devices = 0;
    ByteCount size;

    bool operator==(const Circumstances&) const = default;
  };
  struct Survey {
    Sector position;
    ByteCount missing;
  };

  Circumstances circumstances(const Lock& lock) const;
  bool is_caching() const;
  bool is_up_to_date(const Lock& lock) const;

  Duration step();
  Duration survey_some(Lock& lock);
  Status survey_leaf(Lock& lock);
  Result<ByteCount> review(Lock& lock, SectorRange range);
  void announce_fit(Lock& lock, ByteCount missing);
  void log(Lock& lock, Severity severity, const std::string& message);

  void begin_round(const Lock& lock);
  void note_piece(SectorRange piece, const Result<Sector>& missing);
  void end_round(Lock& lock);
  FillState state(const Lock& lock) const;

  Store& store_;
  Runtime& runtime_;
  const VolumeSession& session_;
  BackingLink& link_;
  Filler& filler_;
  Prefetcher& prefetcher_;
  ChangeMonitor& monitor_;
  const std::string title_;

  // All under the metadata lock.
  bool is_on_ = false;
  Vacancies vacancies_;
  Circumstances at_survey_;
  std::optional<Survey> survey_;
  uint64_t surveys_ = 0;  // Finished.
  TimePoint survey_began_;
  TimePoint survey_ended_;

  bool is_in_round_ = false;
  Sector vacant_at_round_;
  Duration pause_{};  // Between rounds.
  TimePoint next_round_;
  std::string error_;           // The last of this round,
  std::string previous_error_;  // and of the one before.
  bool is_sealed_ = true;
  bool has_announced_end_ = false;

  TimePoint window_began_;
  ByteCount copied_in_window_;
  ByteCount throughput_;
  Job job_;
};

}  // namespace bcache
