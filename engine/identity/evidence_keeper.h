// Keeping a volume's evidence true while its backing is written, through a power cut on either
// device.
//
// Before a change goes to the backing, the stamp is withdrawn and each witness that it overlaps is
// made to allow the new value too, durably. Most changes touch neither, and cost no I/O. Once the
// backing has been flushed, those witnesses narrow to the new value, and a few of the sectors that
// were written become witnesses themselves. These are logged before writeback marks anything clean,
// so an older copy of the backing lacks some of them.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/backing/backing_observer.h"
#include "engine/store/retirement.h"
#include "engine/store/store.h"

namespace bcache {

// Thread-safe; takes the metadata lock itself.
class EvidenceKeeper final : public BackingObserver {
 public:
  EvidenceKeeper(Store& store, const Retirement& retirement, const BackingLink& link)
      : store_(store), retirement_(retirement), link_(link), id_(link.volume()) {}

  // Set-up. `flushed` is whether the backing just has been.
  void attach(bool flushed) { changes_flushed_ = flushed ? std::optional(changes_) : std::nullopt; }

  Result<uint64_t> before_change(const BackingChange& change) override;
  void after_change(const BackingChange& change, uint64_t ticket, bool succeeded) override;
  void before_flush() override;
  void after_flush(bool succeeded) override;

  // The witnesses that would have to forget a value to allow `change`, if that could leave too few
  // to recognize the backing by.
  std::vector<SectorRange> endangered_by(const BackingChange& change);
  // Narrows a witness to what has been read from its sector, which is flushed and stays locked.
  Status confirm(SectorRange sector, ConstBytes content);

  // Logs the witnesses that flushes have made sure and `after_flush` has left for later.
  void publish();

  struct Moment {
    Stamp stamp;           // As stored.
    uint64_t changes = 0;  // Begun so far.
    bool flushed = false;  // All of them.
    bool lacks_witnesses = false;
  };
  Moment now();
  std::vector<Witness> witnesses();
  // Stores a stamp that was read after `moment`, unless a change has begun since.
  void set_stamp(const Stamp& stamp, const Moment& moment);
  // Replaces all the evidence, durably. No change may be under way, unless `evidence` is empty.
  Status replace(const Evidence& evidence);

 private:
  // A sector that will be a sure witness once its write has been flushed.
  struct Candidate {
    enum class Stage { kWritten, kFlushing, kFlushed };

    Sector position;
    uint32_t checksum = 0;
    bool is_witness = false;  // Already, but with more than one value.
    Stage stage = Stage::kWritten;
  };
  // The journal's entries before `sequence` still say that `range` has not been written.
  struct Hold {
    SectorRange range;
    uint64_t sequence = 0;
  };

  Evidence* evidence(const Lock& lock);
  SectorRange sector_of(const Witness& witness) const;
  bool must_log(const Lock& lock, SectorRange range);
  void allow_change(const Lock& lock, const BackingChange& change);
  void nominate(const BackingChange& change);
  void publish(Lock& lock);
  void promote(const Lock& lock, const Candidate& candidate);
  void set_witness(const Lock& lock, size_t slot, const Witness& witness);
  Status wait_for_holds(Lock& lock, SectorRange range);

  Store& store_;
  const Retirement& retirement_;
  const BackingLink& link_;
  const VolumeId id_;

  // All under the metadata lock.
  std::vector<Candidate> candidates_;
  std::vector<Hold> holds_;
  size_t next_slot_ = kSurveySlots;
  uint64_t changes_ = 0;
  uint64_t changes_under_way_ = 0;
  uint64_t writes_since_flush_ = 0;
  std::optional<uint64_t> changes_flushing_;
  std::optional<uint64_t> changes_flushed_ = 0;
  TimePoint next_publication_;
};

}  // namespace bcache
