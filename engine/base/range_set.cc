#include "engine/base/range_set.h"

namespace bcache {

void RangeSet::add(SectorRange range) {
  if (range.empty()) return;
  auto it = begin_by_end_.lower_bound(range.begin);
  while (it != begin_by_end_.end() && it->second <= range.end) {
    range = {std::min(range.begin, it->second), std::max(range.end, it->first)};
    it = begin_by_end_.erase(it);
  }
  begin_by_end_.emplace_hint(it, range.end, range.begin);
}

void RangeSet::add(const RangeSet& other) {
  for (const auto& [end, begin] : other.begin_by_end_) add({begin, end});
}

void RangeSet::remove(SectorRange range) {
  if (range.empty()) return;
  auto it = begin_by_end_.upper_bound(range.begin);
  while (it != begin_by_end_.end() && it->second < range.end) {
    if (it->second < range.begin) begin_by_end_.emplace_hint(it, range.begin, it->second);
    if (it->first > range.end) {
      it->second = range.end;
      return;
    }
    it = begin_by_end_.erase(it);
  }
}

void RangeSet::coarsen() {
  const std::vector<SectorRange> all = ranges();
  std::vector<SectorRange> gaps;
  for (size_t i = 1; i < all.size(); ++i) gaps.push_back({all[i - 1].end, all[i].begin});
  std::stable_sort(gaps.begin(), gaps.end(),
                   [](SectorRange a, SectorRange b) { return a.length() < b.length(); });
  for (size_t i = 0; i < all.size() / 2; ++i) add(gaps[i]);
}

bool RangeSet::overlaps(SectorRange range) const {
  const auto it = begin_by_end_.upper_bound(range.begin);
  return !range.empty() && it != begin_by_end_.end() && it->second < range.end;
}

SectorRange RangeSet::first_within(SectorRange window) const {
  const auto it = begin_by_end_.upper_bound(window.begin);
  return it == begin_by_end_.end() ? SectorRange() : window.intersect({it->second, it->first});
}

Sector RangeSet::total() const {
  Sector sum;
  for (const auto& [end, begin] : begin_by_end_) sum += end - begin;
  return sum;
}

std::vector<SectorRange> RangeSet::within(SectorRange window) const {
  std::vector<SectorRange> found;
  for (auto it = begin_by_end_.upper_bound(window.begin);
       it != begin_by_end_.end() && it->second < window.end; ++it) {
    found.push_back(window.intersect({it->second, it->first}));
  }
  return found;
}

}  // namespace bcache
