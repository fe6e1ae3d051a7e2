// The oldest epoch's way to the backing, in stages:
//
//   1. Opening    It is closed, durable in the cache, and the disk is still ours.
//   2. Staging    Its pieces go into the journal's slots, and are flushed.
//   3. Sealing    The header names them, and is flushed. From here on, a takeover has this epoch.
//   4. Applying   It is written in place, in ascending order, and flushed.
//   5. Unsealing  The header gives the pieces up, and is flushed. Only then do its keys turn clean.
//
// A cut before the seal leaves the disk at the last epoch. After it, the pieces can finish the job.
// Whatever fails may be tried again. A shipment only does the work; EpochSender says when.
#pragma once

#include <list>

#include "engine/epochs/contents.h"
#include "engine/epochs/journaled_backing.h"
#include "engine/writeback/writeback.h"

namespace bcache {

// Any number of threads may be in `send`, and one in `plan` beside them. `advance` runs alone.
class Shipment {
 public:
  // One request's worth: a piece to stage, or a run to apply.
  struct Part {
    SectorRange range;
    ByteCount bytes;
    JournalPiece piece;
    uint32_t index = 0;
  };
  // A list, so that moving parts about takes no memory, and none can get lost for lack of it.
  using Parts = std::list<Part>;

  Shipment(const Writeback::Means& means, Store& store, EpochLedger& ledger,
           JournaledBacking& backing, uint64_t epoch)
      : means_(means),
        store_(store),
        ledger_(ledger),
        backing_(backing),
        epoch_(epoch),
        contents_(store.map, epoch) {}

  // Whether the present stage has parts that `plan` has yet to give.
  bool has_more_parts() const { return !unplanned_.empty(); }
  Result<Parts> plan();
  Status send(const Part& part);
  // Ends the stage, once all its parts have been sent. If that fails, they may be due again. A
  // rescue does without the cache's journal.
  Status advance(bool is_rescue);
  bool is_done() const { return stage_ == Stage::kDone; }

 private:
  enum class Stage { kOpening, kStaging, kSealing, kApplying, kUnsealing, kDone };

  void begin(Stage stage);
  Status open(bool is_rescue);
  void add_to_piece(const Extent& extent, Parts& full);
  void close_piece(Parts& full);
  Status stage(const Part& part);
  Status apply(const Part& part);
  Status flush_parts(Rule rule);
  Status unseal(bool is_rescue);
  Error unreadable(SectorRange range) const;

  const Writeback::Means& means_;
  Store& store_;
  EpochLedger& ledger_;
  JournaledBacking& backing_;
  const uint64_t epoch_;
  EpochContents contents_;

  Stage stage_ = Stage::kOpening;
  bool is_overtaken_ = false;  // The header has a later epoch.
  SectorRange unplanned_;
  uint64_t flush_failures_ = 0;  // When the stage began.
  bool has_lost_parts_ = false;  // So the stage has to begin again.
  Seal seal_;
  JournalPiece piece_;  // The one being planned.
  Sector piece_data_;
  std::atomic<uint64_t> applied_bytes_ = 0;
};

}  // namespace bcache
