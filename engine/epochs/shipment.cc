#include "engine/epochs/shipment.h"

#include <fmt/core.h>

namespace bcache {

Status Shipment::advance(bool is_rescue, SectorRange& next) {
  const auto has_runs = [this] { return stage_ == Stage::kStaging || stage_ == Stage::kApplying; };
  Result<Stage> ended = end_stage(is_rescue);
  // After a failed flush, the stage begins again.
  const bool has_lost_runs = has_runs() && context_.flusher.failures() != flush_failures_;
  if (has_lost_runs && ended)
    ended = Error{EIO, "a part of an epoch may have been dropped, so it is written again"};
  if (ended) stage_ = *ended;
  if (has_runs() && (ended || has_lost_runs)) {
    next = context_.link.sectors();
    flush_failures_ = context_.flusher.failures();
    applied_bytes_ = 0;
    salt_ = store_.env.runtime.random();
    piece_ = {};
  }
  return ended.status();
}

Result<Shipment::Stage> Shipment::end_stage(bool is_rescue) {
  BackingFlusher& flusher = context_.flusher;
  switch (stage_) {
    case Stage::kOpening:
      return open(is_rescue);
    case Stage::kStaging:
      if (store_.env.runtime.upholds(Rule::kFlushBeforeSeal)) TRY(flusher.flush());
      return Stage::kSealing;
    case Stage::kSealing:
      TRY(backing_.ownership().seal(epoch_, {salt_, piece_.run.slot}, ledger_.moment_of(epoch_),
                                    flusher.flush_maker()));
      ledger_.note_sealed(epoch_);
      return Stage::kApplying;
    case Stage::kApplying:
      if (store_.env.runtime.upholds(Rule::kFlushBeforeUnsealing)) TRY(flusher.flush());
      return Stage::kUnsealing;
    default:
      if (!is_overtaken_) TRY(backing_.ownership().unseal(flusher.flush_maker()));
      return Stage::kDone;
  }
}

Result<Shipment::Stage> Shipment::open(bool is_rescue) {
  // Else a crash could leave the backing with writes that the cache has lost.
  if (!is_rescue && store_.env.runtime.upholds(Rule::kCommitBeforeEpoch)) {
    Lock lock(store_.env.metadata);
    TRY(store_.journal.commit(lock));
  }
  Ownership& ownership = backing_.ownership();
  TRY(ownership.raise(OwnerState::kComplete, context_.flusher.flush_maker()));
  TRY(ownership.check());

  // An earlier run may have sealed this epoch, and later ones too. Then what those
  // overwrote must not come back. The rest is written again, since a retirement may have sent
  // writes over it that the cache then lost.
  const uint64_t sealed = ownership.header().epoch;
  is_overtaken_ = sealed > epoch_;
  if (is_overtaken_) contents_.skip_overwritten();
  return sealed >= epoch_ ? Stage::kApplying : Stage::kStaging;
}

Status Shipment::scan(SectorRange& rest, WriteRuns& runs) {
  const DirtyLookup lookup = std::bind_front(&EpochContents::scan, &contents_);
  if (stage_ == Stage::kApplying) return scan_runs(lookup, context_.writer.shape(), rest, runs);
  std::vector<Extent> extents;
  const Result<Sector> reached = lookup(rest, extents);
  TRY(reached);
  // Copies, so that running out of memory changes nothing.
  OpenPiece piece = piece_;
  WriteRuns full;
  for (const Extent& extent : extents) add_to_piece(extent, piece, full);
  if (*reached == rest.end && piece.entries != 0) {
    full.push_back(piece.run);
    ++piece.run.slot;
  }
  piece_ = piece;
  runs.swap(full);
  rest.begin = *reached;
  return {};
}

void Shipment::add_to_piece(const Extent& extent, OpenPiece& piece, WriteRuns& full) const {
  const Sector room = to_sectors(backing_.layout().piece_size);
  WriteRun& run = piece.run;
  for (SectorRange rest = extent.range; !rest.empty();) {
    const bool goes_on =
        piece.entries != 0 && run.range.end == rest.begin && run.kind == extent.kind;
    const Sector used = JournalPiece::table_length(piece.entries + (goes_on ? 0 : 1)) + piece.data;
    if (used + Sector(extent.has_data() ? 1 : 0) > room) {
      full.push_back(run);
      piece = {{.slot = run.slot + 1}};
      continue;
    }
    const SectorRange part = extent.has_data() ? rest.first(room - used) : rest;
    const Sector data = extent.has_data() ? part.length() : Sector();
    run = {{piece.entries == 0 ? part.begin : run.range.begin, part.end},
           extent.kind,
           to_bytes(used + data),
           run.slot};
    piece.entries += goes_on ? 0 : 1;
    piece.data += data;
    rest.begin = part.end;
  }
}

Status Shipment::stage(const WriteRun& run) {
  const AlignedBuffer buffer(backing_.layout().piece_size);
  JournalPiece piece;
  for (bool has_moved = true; has_moved;) {
    std::vector<Extent> extents;
    TRY(contents_.lookup(run.range, extents, true));
    std::vector<JournalPiece::Entry>& entries = piece.entries;
    entries.clear();
    for (const Extent& extent : extents) {
      const SectorRange range = moved_to({}, extent.range);
      if (entries.empty() || entries.back().range.end != range.begin ||
          entries.back().kind != extent.kind)
        entries.push_back({range, extent.kind});
      entries.back().range.end = range.end;
    }
    if (to_bytes(piece.length()) != run.bytes)
      return Error{EIO, "the index no longer has what an epoch was planned with"};

    std::vector<ExtentRead> reads;
    ByteCount at = to_bytes(JournalPiece::table_length(entries.size()));
    for (const Extent& extent : extents) {
      if (!extent.has_data()) continue;
      reads.push_back({&extent, slice(buffer.bytes(), at, to_bytes(extent.range.length()))});
      at += size_of(reads.back().out);
    }
    store_.reader.read(reads, false);
    const auto failed = std::ranges::find(reads, ReadOutcome::kUnreadable, &ExtentRead::outcome);
    if (failed != reads.end()) return unreadable(failed->extent->range);
    has_moved = !std::ranges::all_of(reads, &ExtentRead::succeeded);
  }
  // The new owner may be reading the slots, or filling them.
  TRY(backing_.ownership().check(kOwnerCheckInterval));
  return backing_.part().write_piece(backing_.layout(), {backing_.disk(), epoch_, salt_, run.slot},
                                     piece, buffer.bytes());
}

Status Shipment::apply(const WriteRun& run) {
  const Result<WrittenRun> written = context_.writer.write(
      run.range, [&](SectorRange range, std::vector<Extent>& extents) -> Status {
        TRY(contents_.lookup(range, extents, true));
        // Clean data fills the gaps, but a failed cache's is not believed.
        if (store_.devices.failed() || gaps_between(extents, range).empty()) return Status();
        extents.clear();
        return contents_.lookup(range, extents, false);
      });
  TRY(written);
  if (!written->unreadable.empty()) return unreadable(written->unreadable.front());
  for (const Extent& extent : written->extents)
    applied_bytes_ += to_bytes(extent.range.length()).value;
  return {};
}

Error Shipment::unreadable(SectorRange range) const {
  return {EIO, fmt::format("the dirty data at offset {} is unreadable, and no later write can go "
                           "out before it; see After damage in bcachectl(1)",
                           context_.link.bytes_of(range).begin.value)};
}

}  // namespace bcache
