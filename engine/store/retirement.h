// Taking a failed cache out of service, without ever letting it lie later.
//
// Once the backing is written behind the cache's back, the cache's keys for that range are wrong,
// and it may be past recording so. Hence nothing is written until the retirement has been recorded
// somewhere that the next start will look: the superblock, or a note on the host.
//
//   1. Record that no clean key is to be believed.
//   2. Write out a volume's dirty data, as far as it can be read, and flush its backing.
//   3. Record which dirty ranges were left behind; no other key of that volume is to be believed.
//
// After step 1, requests pass through wherever nothing is dirty. The others, and flushes of changes
// to dirty data that were never committed, wait for steps 2 and 3, which each volume takes by
// itself, and fail in what is left behind. Those steps are repeated, since a device may come back.
#pragma once

#include <map>

#include "engine/io/note_store.h"
#include "engine/store/store.h"
#include "engine/writeback/rescue.h"

namespace bcache {

// Thread-safe. For use once the cache has failed.
class Retirement {
 public:
  // Rescues what is dirty in some ranges of one volume.
  using Rescuer = std::function<Rescued(const VolumeRecord&, const RangeSet&)>;

  Retirement(Store& store, NoteStore& notes, Rescuer rescuer);

  // Make the changes so far durable: through the journal, or else by their rescue. These alone are
  // for a sound cache too.
  Status commit(VolumeId volume) { return commit_through(UINT64_MAX, volume.span()); }
  // Clients need that only of dirty keys. Clean ones are only staged, to outlast a kill.
  Status commit_dirty(SectorRange range);
  // Makes the changes to dirty keys outlast the server, if not the host.
  Status stage(SectorRange range);

  // Takes over from Recovery. Call it before anything else.
  void resume(const RangeSet& believed_dirty, const RangeSet& untouched);
  // Before a volume's backing may be written, on a sound cache too. A retired cache keeps up no
  // evidence, but that of a backing which it has only read still guards its dirty data.
  void begin_writing(VolumeId volume);

  // Returns when `range` may be written behind the cache's back.
  Status check_write(SectorRange range);
  // Before a volume's backing is let go. Fails if a write exists only in memory.
  Status finish(VolumeId volume);
  // Tries again, and fails if the volume still has something left behind.
  Status drain(VolumeId volume);

  // Whether the next start will know, so that the backings may be written.
  bool is_recorded() const { return clean_disowned_; }
  // Where the index still counts. Does not wait.
  std::vector<SectorRange> left_behind(SectorRange range) const;

  // Step 1, which waits for no backing.
  Duration step();
  // Steps 2 and 3.
  Duration step(VolumeId volume);

 private:
  struct Rescue {
    Gate gate;  // Held for an attempt.
    std::atomic<bool> attempted = false;
    std::atomic<bool> saved_all_writes = false;  // None exists only in memory.
    TimePoint next_attempt;
  };

  void believe_only(const RangeSet& ranges);
  bool disown_clean(bool again);
  void lapse_evidence();
  Rescue& rescue_of(VolumeId volume);
  void await_first_attempt(VolumeId volume);
  void attempt(VolumeId volume, Rescue& rescue);
  bool narrow(SectorRange span, const RangeSet& kept);
  bool record(Distrust distrust, const RangeSet& kept);
  bool may_be_dirty(SectorRange range);
  Status commit_through(uint64_t sequence, SectorRange range);
  Status check_saved(SectorRange range);
  Error refusal() const;

  Store& store_;
  NoteStore& notes_;
  const Rescuer rescuer_;

  Gate recording_;      // For each record, and for changes to `left_behind_`.
  RangeSet untouched_;  // Under `recording_`; as in RetirementNote.
  std::atomic<bool> announced_ = false;
  std::atomic<bool> clean_disowned_ = false;

  mutable Mutex mutex_;
  RangeSet left_behind_;
  std::map<VolumeId, Rescue> rescues_;
};

}  // namespace bcache
