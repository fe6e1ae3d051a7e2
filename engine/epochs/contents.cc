#include "engine/epochs/contents.h"

namespace bcache {

// A key is copied to the layer before it is overwritten, so looking in this order misses none.
Result<Sector> EpochContents::lookup(SectorRange range, std::vector<Extent>& out,
                                     Lookup options) const {
  std::vector<Extent> found;
  options.epoch = tag_;
  Result<Sector> reached = map_.lookup(range, found, options);
  TRY(reached);
  range.end = *reached;
  if (has_overwritten_) {
    const size_t in_place = found.size();
    const SectorRange layer = into_layer(range, tag_);
    reached = map_.lookup(layer, found, {.dirty_only = true, .limit = options.limit});
    TRY(reached);
    range.end = range.begin + (*reached - layer.begin);
    for (Extent& extent : std::span(found).subspan(in_place))
      extent.range = out_of_layer(extent.range);
    std::ranges::inplace_merge(found, found.begin() + static_cast<ptrdiff_t>(in_place), {},
                               [](const Extent& extent) { return extent.range.begin; });
  }
  // Where a key is in both places, both have the same data.
  for (const Extent& extent : found) {
    if (extent.range.intersect(range).empty()) continue;
    range.begin = out.emplace_back(extent.clipped(range)).range.end;
  }
  return range.end;
}

Status EpochContents::lookup_all(SectorRange range, std::vector<Extent>& out,
                                 Lookup options) const {
  while (!range.empty()) {
    const Result<Sector> reached = lookup(range, out, options);
    TRY(reached);
    range.begin = *reached;
  }
  return {};
}

// In this order, since a write may copy a key to the layer for as long as that key is dirty.
Status EpochContents::forget(SectorRange volume) const {
  const auto clean = [&](const Lock& /*lock*/, Extent& extent) {
    if (extent.epoch != tag_) return false;
    extent.dirty = false;
    extent.epoch = 0;
    return true;
  };
  TRY(map_.edit(volume, clean, true));
  return map_.erase_dirty(into_layer(volume, tag_));
}

}  // namespace bcache
