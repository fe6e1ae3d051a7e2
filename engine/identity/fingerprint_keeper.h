// Keeping a volume's fingerprint true while its backing is written, through a power cut on either
// device.
//
// Before a change goes to the backing, each sample that it overlaps is made to allow the new value
// too, durably. Most changes meet none, and cost no I/O. A trim, or a third value before a flush,
// leaves a sample unsure. Once the backing has been flushed, those samples narrow to the new value,
// and a few of the sectors that were written become samples themselves. These are logged before
// writeback marks anything clean, so an older copy of the backing lacks some of them.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/store/retirement.h"

namespace bcache {

// Thread-safe; takes the metadata lock itself. Once the cache is retired, it goes on in memory.
class FingerprintKeeper {
 public:
  FingerprintKeeper(Store& store, const Retirement& retirement, const BackingLink& link)
      : store_(store), retirement_(retirement), link_(link), id_(link.volume()) {}

  // As in BackingObserver.
  Result<uint64_t> before_change(const BackingChange& change);
  void after_change(const BackingChange& change, uint64_t ticket, bool succeeded);
  void before_flush();
  void after_flush(bool succeeded);

  // Logs the samples that flushes have made sure and `after_flush` has left for later.
  void publish();
  // Nothing for a volume that is detached.
  std::optional<std::vector<Sample>> samples();
  // Replaces them all, durably. No change may be under way, unless `samples` is empty.
  Status replace(const std::vector<Sample>& samples);

 private:
  // A sector that will be a sure sample once its write has been flushed.
  struct Candidate {
    enum class Stage { kWritten, kFlushing, kFlushed };

    Sector position;
    uint32_t checksum = 0;
    bool is_sample = false;  // Already, but with more than one value.
    Stage stage = Stage::kWritten;

    bool is_flushed() const { return stage == Stage::kFlushed; }
  };
  // The journal's entries before `sequence` still say that `range` has not been written.
  struct Hold {
    SectorRange range;
    uint64_t sequence = 0;
  };

  std::span<const Sample> stored(const Lock& lock);
  SectorRange sector_of(const Sample& sample) const;
  bool is_within(const Sample& sample, SectorRange range) const {
    return sample.is_used() && range.contains(sector_of(sample));
  }
  Status wait_for_room(Lock& lock);
  void allow_change(const Lock& lock, const BackingChange& change);
  void nominate(const BackingChange& change);
  void publish(Lock& lock);
  void promote(const Lock& lock, const Candidate& candidate);
  void set_sample(const Lock& lock, size_t slot, const Sample& sample);
  Status wait_for_holds(Lock& lock, SectorRange range);

  Store& store_;
  const Retirement& retirement_;
  const BackingLink& link_;
  const VolumeId id_;

  // All under the metadata lock.
  std::vector<Candidate> candidates_;
  std::vector<Hold> holds_;
  size_t next_slot_ = kSurveySlots;
  uint64_t writes_since_flush_ = 0;
  TimePoint next_publication_;
};

}  // namespace bcache
