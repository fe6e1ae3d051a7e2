// An epoch's way to the backing, in stages:
//
//   1. Opening    It is durable in the cache, and the disk is still ours.
//   2. Staging    Its pieces go into the journal's slots, and are flushed.
//   3. Sealing    The header names them, and is flushed. From here on, a takeover has this epoch.
//   4. Applying   It is written in place, in ascending order, and flushed.
//   5. Unsealing  The header gives the pieces up, and is flushed. Only then may its keys turn
//   clean.
//
// A cut before the seal leaves the disk at the last epoch. After it, the pieces can finish the job.
// Whatever fails may be tried again. A shipment only does the work; Epochs says when.
#pragma once

#include "engine/epochs/contents.h"
#include "engine/epochs/journaled_backing.h"
#include "engine/writeback/writeback.h"

namespace bcache {

// Any number of threads may be in `send`, and one in `scan` beside them. `advance` runs alone.
class Shipment {
 public:
  Shipment(const WritebackContext& context, Store& store, EpochLedger& ledger,
           JournaledBacking& backing, EpochContents& contents)
      : context_(context), store_(store), ledger_(ledger), backing_(backing), contents_(contents) {}

  // As Writeback's. The runs are pieces to stage, or are to be applied.
  Status scan(SectorRange& rest, WriteRuns& runs);
  Status send(const WriteRun& run) { return stage_ == Stage::kStaging ? stage(run) : apply(run); }
  // Ends the stage, once all its runs have been sent, and gives what to scan `next`, even if it
  // fails. A rescue does without the cache's journal.
  Status advance(bool is_rescue, SectorRange& next);
  bool is_done() const { return stage_ == Stage::kDone; }
  EpochContents& contents() { return contents_; }
  ByteCount applied() const { return ByteCount(applied_bytes_); }

 private:
  enum class Stage { kOpening, kStaging, kSealing, kApplying, kUnsealing, kDone };
  // The piece that is being planned.
  struct OpenPiece {
    WriteRun run;  // Its kind is that of the last entry.
    size_t entries = 0;
    Sector data;
  };

  Result<Stage> end_stage(bool is_rescue);
  Result<Stage> open(bool is_rescue);
  void add_to_piece(const Extent& extent, OpenPiece& piece, WriteRuns& full) const;
  Status stage(const WriteRun& run);
  Status apply(const WriteRun& run);
  Error unreadable(SectorRange range) const;

  const WritebackContext& context_;
  Store& store_;
  EpochLedger& ledger_;
  JournaledBacking& backing_;
  EpochContents& contents_;
  const uint64_t epoch_ = contents_.epoch();

  Stage stage_ = Stage::kOpening;
  bool is_overtaken_ = false;    // The header has a later epoch.
  uint64_t flush_failures_ = 0;  // When the stage began.
  uint64_t salt_ = 0;
  OpenPiece piece_;
  std::atomic<uint64_t> applied_bytes_ = 0;
};

}  // namespace bcache
