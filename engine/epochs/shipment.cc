#include "engine/epochs/shipment.h"

#include <fmt/core.h>

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

constexpr size_t kExtentsPerPlan = 1024;

// The index's sectors of a volume, as the backing's.
SectorRange on_disk(SectorRange range) {
  return SectorRange::at(range.begin - VolumeId::at(range.begin).span().begin, range.length());
}

}  // namespace

void Shipment::begin(Stage stage) {
  stage_ = stage;
  if (stage != Stage::kStaging && stage != Stage::kApplying) return;
  unplanned_ = means_.link.sectors();
  flush_failures_ = means_.flusher.failures();
  applied_bytes_ = 0;
  if (stage == Stage::kStaging) seal_ = {store_.env.runtime.random()};
}

Status Shipment::advance(bool is_rescue) {
  switch (stage_) {
    case Stage::kOpening:
      return open(is_rescue);
    case Stage::kStaging:
      TRY(flush_parts(Rule::kFlushBeforeSeal));
      begin(Stage::kSealing);
      break;
    case Stage::kSealing:
      TRY(backing_.ownership().seal(epoch_, seal_, ledger_.moment_of_oldest(),
                                    means_.flusher.flush_maker()));
      ledger_.note_oldest_sealed();
      begin(Stage::kApplying);
      break;
    case Stage::kApplying:
      TRY(flush_parts(Rule::kFlushBeforeUnsealing));
      begin(Stage::kUnsealing);
      break;
    case Stage::kUnsealing:
      TRY(unseal(is_rescue));
      begin(Stage::kDone);
      break;
    case Stage::kDone:
      break;
  }
  return {};
}

Status Shipment::open(bool is_rescue) {
  ledger_.close_oldest_and_wait();
  // Else a crash could leave the backing with writes that the cache has lost.
  if (!is_rescue && store_.env.runtime.upholds(Rule::kCommitBeforeEpoch)) {
    Lock lock(store_.env.metadata);
    TRY(store_.journal.commit(lock));
  }
  Ownership& ownership = backing_.ownership();
  TRY(ownership.raise(OwnerState::kComplete, means_.flusher.flush_maker()));
  TRY(ownership.check());

  // An earlier run may have sealed this epoch, and a retirement later ones too. Then what those
  // overwrote must not come back. The rest is written again, since the retirement may have sent
  // writes over it that the cache then lost.
  const uint64_t sealed = ownership.header().epoch;
  is_overtaken_ = sealed > epoch_;
  if (is_overtaken_) contents_.skip_overwritten();
  begin(sealed >= epoch_ ? Stage::kApplying : Stage::kStaging);
  return {};
}

Result<Shipment::Parts> Shipment::plan() {
  std::vector<Extent> extents;
  const Result<Sector> reached =
      contents_.lookup(unplanned_, extents, {.dirty_only = true, .limit = kExtentsPerPlan});
  TRY(reached);
  Parts parts;
  if (stage_ == Stage::kApplying) {
    const std::vector<WriteRun> runs = plan_runs(extents, means_.writer.shape());
    for (const WriteRun& run : runs)
      parts.push_back(
          {run.range, run.kind == ExtentKind::kData ? to_bytes(run.range.length()) : 0_B});
    unplanned_.begin = resume_after(runs, *reached);
    return parts;
  }
  // Running out of memory would leave some of the extents in a piece, and the rest not.
  const OnException start_again([&] {
    piece_ = {};
    piece_data_ = {};
    unplanned_ = {};
    has_lost_parts_ = true;
  });
  for (const Extent& extent : extents) add_to_piece(extent, parts);
  unplanned_.begin = *reached;
  if (unplanned_.empty()) close_piece(parts);
  return parts;
}

void Shipment::add_to_piece(const Extent& extent, Parts& full) {
  const Sector room = to_sectors(backing_.layout().piece_size);
  std::vector<JournalPiece::Entry>& entries = piece_.entries;
  for (SectorRange rest = on_disk(extent.range); !rest.empty();) {
    const bool goes_on = !entries.empty() && entries.back().range.end == rest.begin &&
                         entries.back().kind == extent.kind;
    const Sector used =
        JournalPiece::table_length(entries.size() + (goes_on ? 0 : 1)) + piece_data_;
    if (used + Sector(extent.has_data() ? 1 : 0) > room) {
      close_piece(full);
      continue;
    }
    const SectorRange part = extent.has_data() ? rest.first(room - used) : rest;
    if (!goes_on) entries.push_back({part, extent.kind});
    rest.begin = entries.back().range.end = part.end;
    if (extent.has_data()) piece_data_ += part.length();
  }
}

void Shipment::close_piece(Parts& full) {
  if (piece_.entries.empty()) return;
  const Sector base = means_.link.sectors().begin;
  const SectorRange range{base + piece_.entries.front().range.begin,
                          base + piece_.entries.back().range.end};
  const ByteCount bytes = to_bytes(piece_.length());
  full.push_back({range, bytes, std::exchange(piece_, {}), seal_.pieces++});
  piece_data_ = {};
}

Status Shipment::send(const Part& part) {
  return stage_ == Stage::kStaging ? stage(part) : apply(part);
}

Status Shipment::stage(const Part& part) {
  const AlignedBuffer buffer(backing_.layout().piece_size);
  const ByteCount table = to_bytes(JournalPiece::table_length(part.piece.entries.size()));
  for (bool has_moved = true; has_moved;) {
    std::vector<Extent> extents;
    TRY(contents_.lookup_all(part.range, extents, {.dirty_only = true}));
    std::erase_if(extents, [](const Extent& extent) { return !extent.has_data(); });
    Sector total;
    for (const Extent& extent : extents) total += extent.range.length();
    if (table + to_bytes(total) != part.bytes)
      return Error{EIO, "the index no longer has what an epoch was planned with"};

    std::vector<ExtentRead> reads;
    ByteCount at = table;
    for (const Extent& extent : extents) {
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
  return backing_.part().write_piece(backing_.layout(),
                                     {backing_.disk(), epoch_, seal_.salt, part.index}, part.piece,
                                     buffer.bytes());
}

Status Shipment::apply(const Part& part) {
  const Result<WrittenRun> written =
      means_.writer.write(part.range, [&](SectorRange range, std::vector<Extent>& extents) {
        // A failed cache's clean keys are not believed.
        return contents_.lookup_all(range, extents, {.dirty_only = store_.devices.failed()});
      });
  TRY(written);
  if (!written->unreadable.empty()) return unreadable(written->unreadable.front());
  for (const Extent& extent : written->extents)
    applied_bytes_ += to_bytes(extent.range.length()).value;
  return {};
}

Status Shipment::flush_parts(Rule rule) {
  Status flushed = store_.env.runtime.upholds(rule) ? means_.flusher.flush() : Status();
  if (means_.flusher.failures() == flush_failures_ && !std::exchange(has_lost_parts_, false))
    return flushed;
  begin(stage_);
  if (!flushed) return flushed;
  return Error{EIO, "a part of an epoch may have been dropped, so it is written again"};
}

Status Shipment::unseal(bool is_rescue) {
  if (!is_overtaken_) TRY(backing_.ownership().unseal(means_.flusher.flush_maker()));
  if (!is_rescue) {
    TRY(contents_.forget(means_.link.sectors()));
    // A write may go around the cache next, and a crash must not have this epoch applied over it.
    Lock lock(store_.env.metadata);
    TRY(store_.journal.commit(lock));
  }
  ledger_.finish_oldest();
  means_.counters.add(VolumeCounter::kWritebackBytes, applied_bytes_);
  means_.counters.add(VolumeCounter::kEpochsSent);
  return {};
}

Error Shipment::unreadable(SectorRange range) const {
  return {EIO, fmt::format("the dirty data at offset {} is unreadable, and no later write can go "
                           "out before it; see After damage in bcachectl(1)",
                           means_.link.bytes_of(range).begin.value)};
}

}  // namespace bcache
