#include "engine/index/unflushed_writes.h"

#include <utility>

namespace bcache {
namespace {

// What a crash takes from the cache is what was written in about this time.
constexpr Duration kFlushInterval = std::chrono::seconds(2);
constexpr Duration kShortestFlushInterval = std::chrono::milliseconds(100);

void add_bounded(RangeSet& set, SectorRange range, size_t most) {
  set.add(range);
  if (set.size() > most) set.coarsen();
}

}  // namespace

size_t UnflushedWrites::most_writes() const { return env_.geometry.node_size / 32_B; }

// A coarse mark costs a crash the clean data between writes too, so marks are allowed more. They
// are kept in memory and in the manifest.
size_t UnflushedWrites::most_marks() const {
  return std::max<size_t>(most_writes(), std::min(env_.settings.memory.get() / 8_KiB,
                                                  env_.geometry.journal_size / 512_B));
}

void UnflushedWrites::note_write(const Lock& /*lock*/, SectorRange range) {
  add_bounded(volumes_[VolumeId::at(range.begin)].written, range, most_writes());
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

bool UnflushedWrites::has_writes(const Lock& /*lock*/, VolumeId volume) {
  return !volumes_[volume].written.empty() || !volumes_[volume].flushing.empty();
}

bool UnflushedWrites::is_unflushed(const Lock& /*lock*/, SectorRange range) {
  const State& state = volumes_[VolumeId::at(range.begin)];
  return state.suspect || state.written.overlaps(range) || state.flushing.overlaps(range);
}

// Writes that nothing is cached over are left to the client's own flush.
TimePoint UnflushedWrites::flush_deadline(const Lock& /*lock*/, VolumeId volume) {
  const State& state = volumes_[volume];
  if (state.marks.empty()) return kNever;
  const bool is_crowded = state.marks.rbegin()->second.size() > most_marks() / 2;
  return state.since + (is_crowded ? kShortestFlushInterval : kFlushInterval);
}

void UnflushedWrites::begin_flush(const Lock& /*lock*/, VolumeId volume) {
  State& state = volumes_[volume];
  state.flushing = std::exchange(state.written, {});
  state.since = env_.runtime.now();
  ++state.epoch;
}

void UnflushedWrites::finish_flush(const Lock& lock, VolumeId volume) {
  State& state = volumes_[volume];
  state.flushing = {};
  state.suspect = false;
  const BackingFlushed flushed{volume, state.epoch - 1};
  if (state.marks.empty() || state.marks.begin()->first > flushed.epoch) return;
  restore(lock, flushed);
  if (journal_.has_room(lock)) journal_.append(lock, flushed);
}

RangeSet UnflushedWrites::fail_flush(const Lock& /*lock*/, VolumeId volume) {
  State& state = volumes_[volume];
  ++state.failures;
  for (const SectorRange range : std::exchange(state.flushing, {}).ranges()) {
    add_bounded(state.written, range, most_writes());
  }
  // The next flush stands in for this one, so that failures do not pile up marks.
  RangeSet marked;
  for (const auto& [epoch, ranges] : std::exchange(state.marks, {})) marked.add(ranges);
  for (const SectorRange range : marked.ranges())
    add_bounded(state.marks[state.epoch], range, most_marks());
  return state.written;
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
  add_bounded(volumes_[VolumeId::at(mark.range.begin)].marks[mark.epoch], mark.range, most_marks());
}

void UnflushedWrites::restore(const Lock& /*lock*/, const BackingFlushed& flushed) {
  auto& marks = volumes_[flushed.volume].marks;
  marks.erase(marks.begin(), marks.upper_bound(flushed.epoch));
}

}  // namespace bcache
