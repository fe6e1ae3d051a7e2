// Which writes to the backings have not been flushed yet.
//
// A clean key says that the backing has the same data. Over a range that the backing has not
// flushed, a power cut can make that false. So such a key is preceded in the journal by a mark,
// which the backing's next flush clears, and recovery drops the clean keys under every mark that
// still stands. Marks cost no I/O of their own, and cover only what needs them.
#pragma once

#include <map>

#include "engine/base/range_set.h"
#include "engine/journal/journal.h"

namespace bcache {

// What a client's flush needs of the backing.
enum class FlushDebt {
  kNone,
  kDoubtful,  // The client was told that its writes failed, or may be lost. They may be there too.
  kOwed,      // A write was answered, and only a flush of the backing makes it durable.
};

class UnflushedWrites {
 public:
  UnflushedWrites(Environment& env, Journal& journal) : env_(env), journal_(journal) {}

  // After a client's write to the backing has ended, even in failure.
  void note_write(const Lock& lock, SectorRange range, FlushDebt debt);
  // Has the backing flushed once writes pause, so that an outage seldom finds any owed.
  void flush_when_quiet(const Lock& lock, VolumeId volume);
  // Until its next flush, any of the backing may be unflushed.
  void suspect(const Lock& /*lock*/, VolumeId volume) { volumes_[volume].suspect = true; }
  // Before a clean key is logged.
  void mark_if_unflushed(const Lock& lock, SectorRange range);

  FlushDebt debt(const Lock& lock, VolumeId volume);
  // Whether the backing may yet lose what it has in `range`.
  bool is_unflushed(const Lock& lock, SectorRange range);
  // When the backing should be flushed, if no client asks first.
  TimePoint flush_deadline(const Lock& lock, VolumeId volume);
  // The volume's one sequence number for failed flushes. Whoever reads or writes the backing takes
  // it first, and if it has changed afterwards, that may have been undone.
  uint64_t failures(const Lock& /*lock*/, VolumeId volume) { return volumes_[volume].failures; }
  // Changes it: at each step of recovering from such a flush, and when others have been writing.
  void outdate(const Lock& /*lock*/, VolumeId volume) { ++volumes_[volume].failures; }

  // One flush of a volume at a time. Finishing logs a record.
  void begin_flush(const Lock& lock, VolumeId volume);
  void finish_flush(const Lock& lock, VolumeId volume);
  struct Dropped {
    RangeSet cached;  // Where clean keys may have become untrue.
    bool were_owed = false;
  };
  Dropped fail_flush(const Lock& lock, VolumeId volume);
  // It was given up on, and has dropped nothing so far.
  void postpone_flush(const Lock& lock, VolumeId volume);
  // Whether writes are gone that no client has been told of. This outlasts the server.
  bool has_loss(const Lock& lock, VolumeId volume) {
    return journal_.stage().owes(lock, volume, Owed::kNewsOfLoss);
  }
  void set_loss(const Lock& lock, VolumeId volume, bool has_loss) {
    journal_.stage().set_owed(lock, volume, Owed::kNewsOfLoss, has_loss);
  }
  // Whether a killed server has left writes unflushed on the backing. If an attach fails to flush
  // them, they count as lost.
  bool is_owed_by_last_run(const Lock& lock, VolumeId volume);
  void settle_last_run(const Lock& lock, VolumeId volume, bool has_flushed);
  // When a volume's number is freed.
  void forget(const Lock& lock, VolumeId volume);

  // For checkpoints and recovery.
  std::vector<UnflushedMark> marks(const Lock& lock) const;
  // Logs a record, if it has any.
  void clear_marks(const Lock& lock, VolumeId volume);
  void restore(const Lock& lock, const UnflushedMark& mark);
  void restore(const Lock& lock, const BackingFlushed& flushed);

 private:
  struct State {
    uint64_t epoch = 1;  // The number of the next flush to begin.
    RangeSet written;    // Since the last flush began.
    RangeSet flushing;
    FlushDebt written_debt = FlushDebt::kNone;
    FlushDebt flushing_debt = FlushDebt::kNone;
    TimePoint quiet_flush = kNever;
    bool suspect = false;
    uint64_t failures = 0;
    TimePoint since;
    std::map<uint64_t, RangeSet> marks;  // By the flush that clears them.
  };

  size_t most_ranges() const;

  Environment& env_;
  Journal& journal_;
  std::map<VolumeId, State> volumes_;
};

}  // namespace bcache
