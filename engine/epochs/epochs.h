// Writeback that leaves a backing recoverable without its cache. This is all that a volume sees.
//
// Writes are cut into *epochs* by time, each small enough for the journal at the backing's end.
// They go out one after the other, and the journal makes each atomic. So the backing alone can
// always be brought to the end of some epoch, which is a state that a power cut could have left.
// Overwrites within an epoch merge. One from a later epoch leaves the older data in the cache,
// until its own epoch has gone out.
//
// A write that goes around the cache would overtake those that are waiting. It therefore waits for
// its *turn*: until every write that was answered before it has gone out. From there on the backing
// is written and flushed as a plain disk would be, which keeps the same promise.
//
// As a plan of writeback, it has one Shipment under way at a time, and each stage is a pass. An
// epoch that has landed is marked clean at once, unless more are following flat out. Then several
// are marked together, which loads each leaf once for all of them. After a crash they are written
// in place again, to no effect.
//
//   ledger.h     which epoch a write joins        ownership.h          the header
//   contents.h   what an epoch wrote              reserved_part.h      the slots
//   shipment.h   one epoch's stages               journaled_backing.h  the disk that clients see
//                                                 sealed_epoch.h       recovery without the cache
#pragma once

#include "engine/epochs/shipment.h"
#include "engine/store/report.h"

namespace bcache {

// Thread-safe.
class Epochs final : public Writeback {
 public:
  Epochs(WritebackContext context, Store& store, const VolumeRecord& record)
      : Writeback(std::move(context), Order::kStrict), store_(store), ledger_(store, record) {}

  // `backing` is what the link leads to from now on. No other call may be under way.
  void attach(const VolumeRecord& record, std::shared_ptr<JournaledBacking> backing);

  // Null while the volume is served offline.
  JournaledBacking* backing() { return backing_.get(); }
  Status drain(const Progress& progress) override;
  // Meanwhile writers get a ration however much room there is, so that each drain is shorter than
  // the last.
  void set_converging(bool converges) { converges_ = converges; }
  // To the end of a backing that has grown. It needs the claim, and one thread at a time.
  Status move_journal();

  // As ExtentMap's. The caller keeps other writes out of `range`.
  Status write_dirty(SectorRange range, ConstBytes data, uint64_t client);
  Status write_dirty_zero(SectorRange range, ExtentKind kind);

  // Returns when the caller, who keeps other writes out of its range, may write to the backing.
  Status await_turn();
  // The same once the cache is retired, and none of its dirty data is left behind.
  Status await_turn_after_rescue() { return send_through(ledger_.close(), {}, true); }
  // The epochs that have something to send now.
  Range<uint64_t> waiting() { return ledger_.backlog().epochs; }
  // Sends flat out until one of those is clean, or until that seems hopeless.
  Status send_through(uint64_t epoch, const Progress& progress = {}, bool is_rescue = false);

  // For a volume whose record has been put back as it was a while ago.
  void record_anew() { ledger_.record_anew(); }

  void describe(VolumeReport& report);

 private:
  Status check_writable() const override;
  void amend(DirtyState& state) override;
  Duration prepare(const Pace& pace, const DirtyState& state) override;
  bool should_clean(const Pace& pace) const override;
  Status scan(SectorRange& rest, WriteRuns& runs) override { return shipment_->scan(rest, runs); }
  Status send(const WriteRun& run) override;
  Status end_pass() override;
  Status clean() override;
  Status gather();
  // Before a write is absorbed. Room returns only at an epoch's end, which may be far off. So when
  // the cache is nearly full, what is left is handed out in step with the epoch's progress, and
  // writers are slowed a little at a time.
  void keep_to_ration(ByteCount bytes);
  bool has_empty_slots() const { return !shipment_ && !backing_->ownership().is_sealed(); }

  Store& store_;
  std::shared_ptr<JournaledBacking> backing_;
  EpochLedger ledger_;
  std::atomic<bool> converges_ = false;

  // Under the mutex.
  EpochLedger::Backlog backlog_;        // As of this step.
  std::deque<EpochContents> gathered_;  // From the oldest epoch on.
  std::optional<Shipment> shipment_;
  // The first epochs of `gathered_`, which the backing has and the cache still calls dirty.
  struct Landed {
    size_t epochs = 0;
    ByteCount bytes;
    TimePoint since;
    bool is_awaited = false;
  } unmarked_;
  size_t epochs_per_clean_ = 0;
  std::atomic<bool> is_held_ = false;  // No epoch is to enter the slots.
  ByteCount sent_before_;              // This shipment.
  ByteCount promised_;  // How far it must get for the writes that have been let through.
};

}  // namespace bcache
