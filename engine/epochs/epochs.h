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
//   ledger.h     which epoch a write joins        ownership.h          the header
//   contents.h   what an epoch wrote              reserved_part.h      the slots
//   shipment.h   one epoch's stages               journaled_backing.h  the disk that clients see
//   sender.h     when they run                    sealed_epoch.h       recovery without the cache
#pragma once

#include "engine/epochs/sender.h"
#include "engine/store/report.h"

namespace bcache {

// Thread-safe.
class Epochs {
 public:
  Epochs(Writeback::Means means, Store& store, const VolumeRecord& record)
      : store_(store),
        link_(means.link),
        flusher_(means.flusher),
        ledger_(store, record),
        sender_(std::move(means), store, ledger_) {}

  // `backing` is what the link leads to from now on. No other call may be under way.
  void attach(const VolumeRecord& record, std::shared_ptr<JournaledBacking> backing);

  Writeback& writeback() { return sender_; }
  // Null while the volume is served offline.
  JournaledBacking* backing() { return backing_.get(); }
  // As EpochSender's.
  void set_converging(bool converges) { sender_.set_converging(converges); }
  // To the end of a backing that has grown. It needs the claim, and one thread at a time.
  Status move_journal();

  // As ExtentMap's. The caller keeps other writes out of `range`.
  Status write_dirty(SectorRange range, ConstBytes data, uint64_t client);
  Status write_dirty_zero(SectorRange range, ExtentKind kind);

  // Returns when the caller, who keeps other writes out of its range, may write to the backing.
  Status await_turn();
  // The same once the cache is retired, and none of its dirty data is left behind.
  Status await_turn_after_rescue() { return sender_.send_through(ledger_.close(), {}, true); }
  // The epochs that have something to send now.
  Range<uint64_t> waiting() { return ledger_.backlog().epochs; }
  // Frees the room that one of those takes in the cache.
  Status send(uint64_t epoch) { return sender_.send_through(epoch); }

  // For a volume whose record has been put back as it was a while ago.
  void record_anew() { ledger_.record_anew(); }

  void describe(VolumeReport& report);

 private:
  Store& store_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  std::shared_ptr<JournaledBacking> backing_;
  EpochLedger ledger_;
  EpochSender sender_;
};

}  // namespace bcache
