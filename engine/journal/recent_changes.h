// Ranges whose changes the journal has not committed yet. If the cache fails, it never will.
#pragma once

#include <deque>

#include "engine/journal/journal.h"

namespace bcache {

// Under the metadata lock.
class RecentChanges {
 public:
  explicit RecentChanges(const Journal& journal) : journal_(journal) {}

  // For a change that goes into the open entry.
  void add(const Lock& lock, SectorRange range) {
    while (!changes_.empty() && is_durable(lock, changes_.front())) changes_.pop_front();
    changes_.push_back({range, journal_.open_sequence(lock)});
  }

  uint64_t last_entry() const { return changes_.empty() ? 0 : changes_.back().sequence; }

  bool overlap(const Lock& lock, SectorRange range) const {
    return std::ranges::any_of(changes_, [&](const Change& change) {
      return change.range.overlaps(range) && !is_durable(lock, change);
    });
  }

 private:
  struct Change {
    SectorRange range;
    uint64_t sequence = 0;
  };

  bool is_durable(const Lock& lock, const Change& change) const {
    return change.sequence <= journal_.durable_sequence(lock);
  }

  const Journal& journal_;
  std::deque<Change> changes_;
};

}  // namespace bcache
