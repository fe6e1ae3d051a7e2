// A volume's background work: writing its dirty data back, and flushing its backing.
#pragma once

#include "engine/epochs/epochs.h"
#include "engine/identity/change_monitor.h"
#include "engine/store/report.h"
#include "engine/volume/owner_marks.h"
#include "engine/volume/volume_session.h"
#include "engine/writeback/sweep_plan.h"

namespace bcache {

// Thread-safe.
class Upkeep {
 public:
  // `wake` asks for one more thread to call `step`, and returns whether there are any.
  Upkeep(Store& store, Retirement& retirement, const VolumeRecord& record, VolumeSession& session,
         BackingLink& link, BackingFlusher& flusher, ChangeMonitor& monitor, OwnerMarks& marks,
         std::function<bool()> wake);

  // `journaled` may be null. Writes must then be allowed anew. No other call may be under way.
  void attach(const VolumeRecord& record, std::shared_ptr<JournaledBacking> journaled);

  // Null unless the backing is journaled.
  Epochs* epochs() { return epochs_.get(); }

  // Until this is called nothing is written to the backing, not even dirty data.
  void allow_writes();
  bool writes_allowed() const { return writable_; }

  // After a change that may give `step` something to do.
  void note_change(bool urgent);
  Duration step();

  // Returns when all earlier writes are on the backing and flushed, or when that cannot be done.
  // Implies `allow_writes`.
  Status drain(const Progress& progress = {});
  // Writes dirty data back for as long as `wanted` says so, to free its space.
  void write_back_while(const std::function<bool()>& wanted);
  // Writes out what a failed cache has dirty in `ranges`.
  Rescued rescue(const RangeSet& ranges);
  // Before the backing is let go: flushes it, notes how it is left, and has it marked complete if
  // it is, but for a restart. A commit must follow. An offer may stand as it would after a kill.
  Status finish(bool keeps_offer = false);

  DirtyState measure() const;
  // Fills in what `report` says of writeback.
  void describe(VolumeReport& report) const;
  bool is_handed_over() const {
    return session_.sharing == Sharing::kOffering && !marks_.still_ours();
  }

 private:
  WritebackContext context();

  Store& store_;
  Retirement& retirement_;
  const VolumeId id_;
  const bool thin_;
  VolumeSession& session_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  ChangeMonitor& monitor_;
  OwnerMarks& marks_;
  const std::function<bool()> wake_;

  RunWriter run_writer_;
  // One or the other.
  const std::unique_ptr<Epochs> epochs_;
  const std::unique_ptr<SweepPlan> sweep_;
  Writeback& writeback_;
  std::atomic<bool> writable_ = false;
  std::atomic<bool> background_idle_ = true;
  Gate settling_;  // So that one thread at most waits for the flags.
};

}  // namespace bcache
