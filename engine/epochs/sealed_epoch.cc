#include "engine/epochs/sealed_epoch.h"

#include "engine/writeback/runs.h"

namespace bcache {

Result<SealedEpoch> SealedEpoch::load(ReservedPart& part, const JournalHeader& header) {
  // A few at a time, so that neither a false count nor a false size takes much memory.
  const uint64_t at_once = JournalLayout::kLargestPiece / header.layout.piece_size;
  SealedEpoch epoch;
  epoch.disk_ = header.layout.data();
  for (uint64_t first = 0; first < header.seal->pieces; first += at_once) {
    std::vector<JournalPiece> pieces(std::min<size_t>(at_once, header.seal->pieces - first));
    TRY(part.for_each(pieces.size(), [&](size_t index) {
      Result<JournalPiece> piece = part.read_piece(
          header.layout,
          {header.disk, header.epoch, header.seal->salt, static_cast<uint32_t>(first + index)});
      if (piece) pieces[index] = std::move(*piece);
      return piece.status();
    }));
    for (size_t index = 0; index < pieces.size(); ++index) {
      Sector source = header.layout.slot(first + index).begin +
                      JournalPiece::table_length(pieces[index].entries.size());
      for (const JournalPiece::Entry& entry : pieces[index].entries) {
        if (!epoch.entries_.empty() && entry.range.begin < epoch.entries_.back().range.end)
          return Error{kDamaged, "the pieces of the backing's journal are out of order"};
        epoch.entries_.push_back({entry, source});
        if (entry.kind == ExtentKind::kData) source += entry.range.length();
      }
    }
  }
  return epoch;
}

std::span<const SealedEpoch::Entry> SealedEpoch::overlapping(SectorRange range) const {
  const auto first =
      std::partition_point(entries_.begin(), entries_.end(),
                           [&](const Entry& entry) { return entry.range.end <= range.begin; });
  return {first, std::partition_point(first, entries_.end(), [&](const Entry& entry) {
            return entry.range.begin < range.end;
          })};
}

Status SealedEpoch::read(BackingLink& whole, SectorRange range, Bytes data, Urgency urgency) const {
  // What follows on in the journal is read in one request, wherever it belongs on the disk.
  struct Fetch {
    SectorRange source;
    std::vector<SectorRange> places;
  };
  std::vector<Fetch> fetches;
  std::vector<SectorRange> zeroes;
  Sector covered;
  for (const Entry& entry : overlapping(range)) {
    const SectorRange place = entry.range.intersect(range);
    covered += place.length();
    if (entry.kind != ExtentKind::kData) {
      zeroes.push_back(place);
      continue;
    }
    const Sector source = entry.source + (place.begin - entry.range.begin);
    if (fetches.empty() || fetches.back().source.end != source)
      fetches.push_back({{source, source}});
    fetches.back().source.end += place.length();
    fetches.back().places.push_back(place);
  }

  if (covered != range.length()) TRY(whole.read(range, data, urgency));
  for (const SectorRange place : zeroes) fill_zero(slice(data, range, place));
  for (const Fetch& fetch : fetches) {
    const AlignedBuffer buffer(to_bytes(fetch.source.length()));
    TRY(whole.read(fetch.source, buffer.bytes(), urgency));
    Bytes rest = buffer.bytes();
    for (const SectorRange place : fetch.places) {
      const Bytes target = slice(data, range, place);
      copy_bytes(target, rest.first(target.size()));
      rest = rest.subspan(target.size());
    }
  }
  return {};
}

Status SealedEpoch::replay(ReservedPart& part) const {
  BackingLink& whole = part.link();
  for (SectorRange rest = disk_; !rest.empty();) {
    const std::span<const Entry> left = overlapping(rest);
    std::vector<Extent> extents;
    for (const Entry& entry : left.first(std::min(left.size(), kMostRuns)))
      extents.push_back({.range = entry.range.intersect(rest), .kind = entry.kind, .dirty = true});
    if (extents.empty()) break;
    const std::vector<WriteRun> runs = plan_runs(extents, {whole.write_grid(), rest});
    const auto write_run = [&](size_t index) -> Status {
      const WriteRun& run = runs[index];
      if (run.kind != ExtentKind::kData) {
        return whole.zero(run.range, {.may_trim = run.kind == ExtentKind::kHole},
                          Urgency::kBackground);
      }
      const AlignedBuffer data(to_bytes(run.range.length()));
      TRY(read(whole, run.range, data.bytes(), Urgency::kBackground));
      return whole.write(run.range, data.bytes(), Urgency::kBackground);
    };
    TRY(part.for_each(runs.size(), write_run));
    rest.begin = resume_after(runs, extents.back().range.end);
  }
  return {};
}

}  // namespace bcache
