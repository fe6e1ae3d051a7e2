#include "tests/crash/timeline.h"

#include <fmt/core.h>

#include "tests/support/simulation.h"

namespace bcache::sim {

void Timeline::end(Value change, bool failed, Tick now) {
  changes_[change].ended = now;
  changes_[change].may_be_lost |= failed;
}

void Timeline::make_durable(Value change, Tick now) {
  changes_[change].flushed = now;
  if (Simulation::current() != nullptr)
    changes_[change].flushed_when = Simulation::current()->wall_time();
}

void Timeline::flush(Tick began, Tick now) {
  for (size_t index = first_open_; index < changes_.size(); ++index) {
    const Change& change = changes_[index];
    if (change.ended < began && change.flushed == kNotYet && !change.may_be_lost)
      make_durable(static_cast<Value>(index), now);
    if (index == first_open_ && change.ended < began) ++first_open_;
  }
}

void Timeline::crash(Tick now) {
  for (; first_open_ < changes_.size(); ++first_open_)
    changes_[first_open_].ended = std::min(changes_[first_open_].ended, now);
}

// A change explains a cell from when it is issued until one that followed it has been flushed.
Timeline::Moments Timeline::moments_with(Value found, const std::vector<const Change*>& history) {
  std::vector<Tick> first_flush_from(history.size() + 1, kNotYet);
  for (size_t index = history.size(); index-- > 0;)
    first_flush_from[index] = std::min(first_flush_from[index + 1], history[index]->flushed);
  Moments moments;
  for (const Change* change : history) {
    if (change->value != found && change->value != kAnything) continue;
    const auto follower = std::ranges::upper_bound(history, change->ended, {}, &Change::began);
    const Tick until = first_flush_from[static_cast<size_t>(follower - history.begin())];
    if (moments.empty() || moments.back().end < change->began) moments.push_back({change->began});
    moments.back().end = std::max(moments.back().end, until);
  }
  return moments;
}

Status Timeline::check(const Cells& cells, ConstBytes disk, WallTime earliest) const {
  std::vector<std::vector<const Change*>> histories(cells.all().end, {changes_.data()});
  Tick first = 0;
  for (const Change& change : changes_) {
    for (size_t cell = change.range.begin; cell < change.range.end; ++cell)
      histories[cell].push_back(&change);
    if (change.flushed != kNotYet && change.flushed_when < earliest)
      first = std::max(first, change.flushed);
  }

  Moments possible = {{first, kNotYet}};
  for (size_t cell = 0; cell < histories.size(); ++cell) {
    const ByteRange place = cells.bytes(cell);
    const std::optional<Value> found = cells.decode(cell, slice(disk, place.begin, place.length()));
    const Moments own = found ? moments_with(*found, histories[cell]) : Moments();
    Moments both;
    for (const Range<Tick> one : possible) {
      for (const Range<Tick> other : own) {
        if (one.overlaps(other)) both.push_back(one.intersect(other));
      }
    }
    if (both.empty()) {
      return Error{
          kDamaged,
          fmt::format("byte {} holds {}, which does not fit the moment of the bytes "
                      "before it, between ticks {} and {}",
                      place.begin.value,
                      found ? fmt::format("write {}", *found) : "bytes never written there",
                      possible.front().begin, possible.back().end)};
    }
    possible = std::move(both);
  }
  return {};
}

}  // namespace bcache::sim
