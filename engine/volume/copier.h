// Filling: copying a whole volume into the cache's unused space, and keeping it there.
//
// The index is the only record of progress, so a restart loses none. A *survey* looks the volume
// up, to learn its vacancies. *Rounds* then go over those in ascending order, until none is left.
// Writes that go around the cache leave new ones. An eviction may have taken anything, and so calls
// for another survey. The copy is complete only once it is *sealed*: known to be of one version of
// the backing, and committed.
#pragma once

#include "engine/identity/change_monitor.h"
#include "engine/store/report.h"
#include "engine/volume/filler.h"
#include "engine/volume/volume_session.h"

namespace bcache {

// Thread-safe.
class Copier {
 public:
  // `wake` asks for one more thread to call `step`.
  Copier(Store& store, const VolumeSession& session, BackingLink& link, Filler& filler,
         ChangeMonitor& monitor, std::string title, std::function<void()> wake);
  ~Copier();

  // Surveys in any case, but fetches only if it `may_fetch`.
  Duration step(bool may_fetch);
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
  struct Pace {
    uint32_t fetches = 0;  // At once.
    ByteCount length;
    bool yields = false;
  };

  Circumstances circumstances(const Lock& lock) const;
  bool is_caching() const;
  bool is_up_to_date(const Lock& lock) const;
  ByteCount room(const Lock& lock) const;

  Duration survey_some(Lock& lock);
  Status survey_leaf(Lock& lock);
  Result<ByteCount> review(Lock& lock, SectorRange range);
  void announce_fit(Lock& lock, ByteCount missing);
  void log(Lock& lock, Severity severity, const std::string& message);

  Pace choose_pace(const Lock& lock);
  Duration copy_some(Lock& lock);
  Duration end_round(Lock& lock);
  void seal(Lock& lock);
  void note_copied(const Lock& lock, ByteCount amount);
  FillState state(const Lock& lock) const;

  Store& store_;
  Runtime& runtime_;
  const VolumeSession& session_;
  BackingLink& link_;
  Filler& filler_;
  ChangeMonitor& monitor_;
  const std::string title_;
  const std::function<void()> wake_;

  // All under the metadata lock.
  Vacancies vacancies_;
  Circumstances at_survey_;
  std::optional<Survey> survey_;
  uint64_t surveys_ = 0;  // Finished.
  TimePoint survey_began_;
  TimePoint survey_ended_;

  uint32_t busy_ = 0;  // Threads that have let go of the lock.
  ByteCount in_flight_;
  Sector cursor_;
  Sector vacant_at_round_;
  Duration pause_;  // Between rounds.
  TimePoint next_fetch_;
  TimePoint yields_until_;
  std::string error_;           // The last of this round,
  std::string previous_error_;  // and of the one before.
  bool is_sealed_ = true;
  bool has_announced_end_ = false;

  TimePoint window_began_;
  ByteCount copied_in_window_;
  ByteCount throughput_;
};

}  // namespace bcache
