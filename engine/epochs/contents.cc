#include "engine/epochs/contents.h"

#include "engine/writeback/runs.h"

namespace bcache {
namespace {

// Of `memory`, for the gathered keys of all volumes.
constexpr uint64_t kGatheredShare = 8;
constexpr ByteCount kMostGathered = 64_MiB;
constexpr size_t kMostRangesToForget = 4096;

// How many epochs after `first` the one with `tag` is.
size_t epochs_after(uint64_t first, EpochTag tag) {
  return tag == 0 ? SIZE_MAX : (size_t{tag} + kLastEpochTag - tag_of(first)) % kLastEpochTag;
}

}  // namespace

Result<std::deque<EpochContents>> EpochContents::gather(Store& store, SectorRange volume,
                                                        Range<uint64_t> epochs) {
  const size_t volumes = std::max<size_t>(store.volumes.count_dirty(Lock(store.env.metadata)), 1);
  const ByteCount room =
      std::min(store.env.settings.memory.get() / kGatheredShare / volumes, kMostGathered);
  std::deque<EpochContents> all;
  for (uint64_t epoch = epochs.begin; epoch < epochs.end; ++epoch) all.emplace_back(store, epoch);
  std::vector<KeySetBuilder> sets(all.size());
  ByteCount used = KeySetBuilder().memory() * sets.size();
  for (std::vector<Extent> keys; !volume.empty() && !sets.empty(); keys.clear()) {
    const Result<Sector> reached =
        store.map.lookup(volume, keys, {.dirty_only = true, .limit = kExtentsPerScan});
    TRY(reached);
    volume.begin = *reached;
    for (const Extent& key : keys) {
      const size_t index = epochs_after(epochs.begin, key.epoch);
      if (index >= sets.size()) continue;
      // Unreadable data has no pointer, and so no encoding.
      if (key.has_data() && key.pointers.empty()) {
        for (; sets.size() > index; sets.pop_back()) used -= sets.back().memory();
        continue;
      }
      used -= sets[index].memory();
      sets[index].add(key);
      used += sets[index].memory();
      for (; used > room; sets.pop_back()) used -= sets.back().memory();
    }
  }
  while (all.size() > std::max<size_t>(sets.size(), 1)) all.pop_back();
  for (size_t index = 0; index < sets.size(); ++index) all[index].gathered_ = sets[index].finish();
  return all;
}

Result<Sector> EpochContents::find_gathered(SectorRange range, std::vector<Extent>& out,
                                            Lookup options) const {
  const KeySet& keys = *gathered_;
  // Only `lookup`, which has no limit, is for reading the data.
  const bool needs_pointers = options.limit == SIZE_MAX;
  for (size_t index = keys.search(range.begin), found = 0;
       index < keys.size() && keys.begin_of(index) < range.end; ++index) {
    Extent key = keys.at(index).clipped(range);
    const size_t copies = key.pointers.size();
    if (needs_pointers) {
      const Lock lock(store_.env.metadata);
      store_.buckets.keep_live_pointers(key);
    }
    if (!needs_pointers || (key.pointers.size() == copies && trusts_pointers_ && era() == era_)) {
      out.push_back(key);
    } else {
      for (SectorRange rest = key.range; !rest.empty();) {
        const Result<Sector> reached = store_.map.lookup(rest, out, options);
        TRY(reached);
        rest.begin = *reached;
      }
    }
    if (++found == options.limit) return key.range.end;
  }
  return range.end;
}

// A key is copied to the layer before it is overwritten, so looking in this order misses none.
Result<Sector> EpochContents::find(SectorRange range, std::vector<Extent>& out,
                                   Lookup options) const {
  ExtentMap& map = store_.map;
  std::vector<Extent> found;
  options.epoch = tag_of(epoch_);
  Result<Sector> reached = gathered_ && options.dirty_only ? find_gathered(range, found, options)
                                                           : map.lookup(range, found, options);
  TRY(reached);
  range.end = *reached;
  if (has_overwritten_) {
    const size_t in_place = found.size();
    const SectorRange layer = into_layer(range, options.epoch);
    reached = map.lookup(layer, found, {.dirty_only = true, .limit = options.limit});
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

Result<Sector> EpochContents::scan(SectorRange range, std::vector<Extent>& out) const {
  return find(range, out, {.dirty_only = true, .limit = kExtentsPerScan});
}

Status EpochContents::lookup(SectorRange range, std::vector<Extent>& out, bool dirty_only) const {
  while (!range.empty()) {
    const Result<Sector> reached = find(range, out, {.dirty_only = dirty_only});
    TRY(reached);
    range.begin = *reached;
  }
  return {};
}

// In this order, since a write may copy a key to the layer for as long as that key is dirty.
Status EpochContents::forget(SectorRange volume, const std::vector<const EpochContents*>& epochs) {
  RangeSet ranges;
  for (const EpochContents* each : epochs) {
    if (!each->gathered_) ranges.add(volume);
    for (size_t index = 0; each->gathered_ && index < each->gathered_->size(); ++index) {
      ranges.add(each->gathered_->at(index).range);
      if (ranges.size() > kMostRangesToForget) ranges.coarsen();
    }
  }
  const auto clean = [&](const Lock& /*lock*/, Extent& extent) {
    if (epochs_after(epochs.front()->epoch_, extent.epoch) >= epochs.size()) return false;
    extent.dirty = false;
    extent.epoch = 0;
    return true;
  };
  ExtentMap& map = epochs.front()->store_.map;
  for (const SectorRange range : ranges.ranges()) TRY(map.edit(range, clean, true));
  for (const EpochContents* each : epochs)
    TRY(map.erase_dirty(into_layer(volume, tag_of(each->epoch_))));
  return {};
}

}  // namespace bcache
