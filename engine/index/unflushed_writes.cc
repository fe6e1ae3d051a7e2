#include "engine/index/unflushed_writes.h"

#include <utility>

namespace bcache {
namespace {

// What a crash takes from the cache is what was written in about this time.
constexpr Duration kFlushInterval = std::chrono::seconds(2);
constexpr Duration kShortestFlushInterval = std::chrono::milliseconds(100);
constexpr Duration kQuietAfter = std::chrono::seconds(1);

void add_bounded(RangeSet& set, SectorRange range, size_t most) {
  set.add(range);
  if (set.size() > most) set.coarsen();
}

}  // namespace

// Coarse ranges take in the clean data between writes, which a crash then costs, and a failed flush
// writes again. Marks are kept in the manifest too.
size_t UnflushedWrites::most_ranges() const {
  return std::max<size_t>(
      env_.geometry.node_size / 32_B,
      std::min(env_.settings.memory.get() / 8_KiB, env_.geometry.journal_size / 512_B));
}

void UnflushedWrites::note_write(const Lock& lock, SectorRange range, FlushDebt debt) {
  if (debt == FlushDebt::kOwed)
    journal_.stage().set_owed(lock, VolumeId::at(range.begin), Owed::kBackingFlush, true);
  State& state = volumes_[VolumeId::at(range.begin)];
  add_bounded(state.written, range, most_ranges());
  state.written_debt = std::max(state.written_debt, debt);
}

void UnflushedWrites::flush_when_quiet(const Lock& /*lock*/, VolumeId volume) {
  volumes_[volume].quiet_flush = env_.runtime.now() + kQuietAfter;
}

void UnflushedWrites::mark_if_unflushed(const Lock& lock, SectorRange range) {
  State& state = volumes_[VolumeId::at(range.begin)];
  const bool needs_next_flush = state.suspect || state.written.overlaps(range);
  if (!needs_next_flush && !state.flushing.overlaps(range)) return;
  if (!env_.runtime.upholds(Rule::kMarkUnflushed)) return;
  if (state.marks.empty()) state.since = env_.runtime.now();
  const UnflushedMark mark{range, needs_next_flush ? state.epoch : state.epoch - 1};
  restore(lock, mark);
  journal_.append(lock, mark);
}

FlushDebt UnflushedWrites::debt(const Lock& /*lock*/, VolumeId volume) {
  return std::max(volumes_[volume].written_debt, volumes_[volume].flushing_debt);
}

bool UnflushedWrites::is_unflushed(const Lock& /*lock*/, SectorRange range) {
  const State& state = volumes_[VolumeId::at(range.begin)];
  return state.suspect || state.written.overlaps(range) || state.flushing.overlaps(range);
}

// Unless asked otherwise, writes that nothing is cached over are left to the client's own flush.
TimePoint UnflushedWrites::flush_deadline(const Lock& /*lock*/, VolumeId volume) {
  const State& state = volumes_[volume];
  if (state.marks.empty() && state.written_debt != FlushDebt::kDoubtful) return state.quiet_flush;
  const bool is_crowded =
      !state.marks.empty() && state.marks.rbegin()->second.size() > most_ranges() / 2;
  return std::min(state.quiet_flush,
                  state.since + (is_crowded ? kShortestFlushInterval : kFlushInterval));
}

void UnflushedWrites::begin_flush(const Lock& /*lock*/, VolumeId volume) {
  State& state = volumes_[volume];
  state.flushing = std::exchange(state.written, {});
  state.flushing_debt = std::exchange(state.written_debt, FlushDebt::kNone);
  state.quiet_flush = kNever;
  state.since = env_.runtime.now();
  ++state.epoch;
}

void UnflushedWrites::finish_flush(const Lock& lock, VolumeId volume) {
  State& state = volumes_[volume];
  state.flushing = {};
  state.flushing_debt = FlushDebt::kNone;
  state.suspect = false;
  journal_.stage().set_owed(lock, volume, Owed::kBackingFlush,
                            state.written_debt == FlushDebt::kOwed);
  const BackingFlushed flushed{volume, state.epoch - 1};
  if (state.marks.empty() || state.marks.begin()->first > flushed.epoch) return;
  restore(lock, flushed);
  if (journal_.has_room(lock)) journal_.append(lock, flushed);
}

void UnflushedWrites::postpone_flush(const Lock& lock, VolumeId volume) {
  State& state = volumes_[volume];
  ++state.failures;
  state.written_debt = debt(lock, volume);
  state.flushing_debt = FlushDebt::kNone;
  for (const SectorRange range : std::exchange(state.flushing, {}).ranges()) {
    add_bounded(state.written, range, most_ranges());
  }
  // The next flush stands in for this one, so that failures do not pile up marks.
  RangeSet marked;
  for (const auto& [epoch, ranges] : std::exchange(state.marks, {})) marked.add(ranges);
  for (const SectorRange range : marked.ranges())
    add_bounded(state.marks[state.epoch], range, most_ranges());
}

UnflushedWrites::Dropped UnflushedWrites::fail_flush(const Lock& lock, VolumeId volume) {
  postpone_flush(lock, volume);
  State& state = volumes_[volume];
  Dropped dropped{.were_owed = state.written_debt == FlushDebt::kOwed};
  state.written_debt = std::min(state.written_debt, FlushDebt::kDoubtful);
  // Every clean key over an unflushed write has a mark.
  for (const auto& [epoch, marked] : state.marks) {
    for (const SectorRange mark : marked.ranges()) {
      for (const SectorRange range : state.written.within(mark)) dropped.cached.add(range);
    }
  }
  return dropped;
}

bool UnflushedWrites::is_owed_by_last_run(const Lock& lock, VolumeId volume) {
  return journal_.stage().owes(lock, volume, Owed::kBackingFlush) &&
         debt(lock, volume) == FlushDebt::kNone;
}

void UnflushedWrites::settle_last_run(const Lock& lock, VolumeId volume, bool has_flushed) {
  if (!is_owed_by_last_run(lock, volume)) return;
  if (!has_flushed) set_loss(lock, volume, true);
  journal_.stage().set_owed(lock, volume, Owed::kBackingFlush, false);
}

void UnflushedWrites::forget(const Lock& lock, VolumeId volume) {
  journal_.stage().set_owed(lock, volume, Owed::kBackingFlush, false);
  set_loss(lock, volume, false);
  State& state = volumes_[volume];
  // Marks in the journal are known by their epoch.
  state = {.epoch = state.epoch, .since = state.since, .marks = std::move(state.marks)};
}

std::vector<UnflushedMark> UnflushedWrites::marks(const Lock& /*lock*/) const {
  std::vector<UnflushedMark> all;
  for (const auto& [volume, state] : volumes_) {
    for (const auto& [epoch, ranges] : state.marks) {
      for (const SectorRange range : ranges.ranges()) all.push_back({range, epoch});
    }
  }
  return all;
}

void UnflushedWrites::clear_marks(const Lock& lock, VolumeId volume) {
  if (std::exchange(volumes_[volume].marks, {}).empty()) return;
  journal_.append(lock, BackingFlushed{volume, UINT64_MAX});
}

void UnflushedWrites::restore(const Lock& /*lock*/, const UnflushedMark& mark) {
  add_bounded(volumes_[VolumeId::at(mark.range.begin)].marks[mark.epoch], mark.range,
              most_ranges());
}

void UnflushedWrites::restore(const Lock& /*lock*/, const BackingFlushed& flushed) {
  auto& marks = volumes_[flushed.volume].marks;
  marks.erase(marks.begin(), marks.upper_bound(flushed.epoch));
}

}  // namespace bcache
