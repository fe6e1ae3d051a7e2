#include "engine/base/range_locks.h"

namespace bcache {

RangeLocks::Claim::~Claim() {
  if (table_ == nullptr) return;
  const Lock lock(table_->mutex_);
  (is_lock_ ? table_->locks_ : table_->watches_).erase(entry_);
  if (is_lock_) table_->released_.notify_all();
}

void RangeLocks::Claim::relax() {
  const Lock lock(table_->mutex_);
  table_->watches_.splice(table_->watches_.end(), table_->locks_, entry_);
  is_lock_ = false;
  table_->released_.notify_all();
}

bool RangeLocks::Claim::secure() {
  const Lock lock(table_->mutex_);
  if (entry_->disturbed || table_->overlaps_a_change(entry_->range)) {
    return false;
  }
  table_->locks_.splice(table_->locks_.end(), table_->watches_, entry_);
  is_lock_ = entry_->is_secured = true;
  entry_->number = ++table_->newest_;
  return true;
}

RangeLocks::Claim RangeLocks::lock(SectorRange range) {
  Lock lock(mutex_);
  const auto entry = locks_.insert(locks_.end(), {.range = range, .number = ++newest_});
  while (overlaps_lock_before(entry, range)) released_.wait(lock);
  for (Entry& watch : watches_) watch.disturbed |= watch.range.overlaps(range);
  return {*this, entry, true};
}

std::optional<RangeLocks::Claim> RangeLocks::try_lock(SectorRange range, Runtime& runtime,
                                                      Duration patience) {
  const TimePoint deadline = runtime.now() + patience;
  Lock lock(mutex_);
  const auto entry = locks_.insert(locks_.end(), {.range = range, .number = ++newest_});
  for (; overlaps_lock_before(entry, range); released_.wait(lock, deadline)) {
    if (runtime.now() < deadline) continue;
    locks_.erase(entry);
    released_.notify_all();
    return std::nullopt;
  }
  for (Entry& watch : watches_) watch.disturbed |= watch.range.overlaps(range);
  return Claim(*this, entry, true);
}

RangeLocks::Claim RangeLocks::watch(SectorRange range) {
  const Lock lock(mutex_);
  const bool disturbed = overlaps_a_change(range);
  return {*this, watches_.insert(watches_.end(), {range, disturbed}), false};
}

uint64_t RangeLocks::newest() {
  const Lock lock(mutex_);
  return newest_;
}

void RangeLocks::await_through(uint64_t newest) {
  Lock lock(mutex_);
  while (!locks_.empty() && locks_.front().number <= newest) released_.wait(lock);
}

bool RangeLocks::overlaps_a_change(SectorRange range) const {
  return std::ranges::any_of(
      locks_, [&](const Entry& other) { return !other.is_secured && other.range.overlaps(range); });
}

bool RangeLocks::overlaps_lock_before(List::const_iterator limit, SectorRange range) const {
  return std::any_of(locks_.begin(), limit,
                     [&](const Entry& other) { return other.range.overlaps(range); });
}

}  // namespace bcache
