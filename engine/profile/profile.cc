#include "engine/profile/profile.h"

namespace bcache {

ByteCount Profile::size() const {
  ByteCount total;
  for (const SectorRange range : ranges) total += to_bytes(range.length());
  return total;
}

void ProfileBuilder::add(ByteRange read) {
  if (profile_.is_cut_short || read.empty()) return;
  const SectorRange range{to_sectors(read.begin), to_sectors(read.end.round_up(kSectorSize))};
  if (seen_.contains(range)) return;
  Sector next = range.begin;
  for (const SectorRange old : seen_.within(range)) {
    append({next, old.begin});
    next = old.end;
  }
  append({next, range.end});
  seen_.add(range);
  if (profile_.ranges.size() <= kMostRanges) return;
  profile_.ranges.resize(kMostRanges);
  cut_short();
}

void ProfileBuilder::append(SectorRange range) {
  // So that each line of a profile is a request that a client could send.
  constexpr Sector kLongestJoined = to_sectors(32_MiB);
  if (range.empty()) return;
  std::vector<SectorRange>& ranges = profile_.ranges;
  if (!ranges.empty() && ranges.back().end == range.begin &&
      range.end - ranges.back().begin <= kLongestJoined) {
    ranges.back().end = range.end;
  } else {
    ranges.push_back(range);
  }
}

void ProfileBuilder::cut_short() {
  profile_.is_cut_short = true;
  seen_ = {};
}

ByteCount ProfileBuilder::memory() const {
  constexpr ByteCount kTreeNode = 64_B;
  return ByteCount(profile_.ranges.capacity() * sizeof(SectorRange)) + kTreeNode * seen_.size();
}

}  // namespace bcache
