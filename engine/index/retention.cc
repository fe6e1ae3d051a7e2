#include "engine/index/retention.h"

namespace bcache {
namespace {

// What a write overwrites in the first part of its range.
struct Overwritten {
  Sector reached;
  std::vector<Extent> older;  // All of one earlier epoch, and few enough for one transaction.
  Sector replaced;            // Data of the write's own epoch.

  // Where the copies of `older` belong.
  SectorRange layer() const {
    if (older.empty()) return {};
    return into_layer({older.front().range.begin, older.back().range.end}, older.front().epoch);
  }
};

Overwritten find_overwritten(const Node& node, SectorRange range, EpochTag writer) {
  const SectorRange part = range.intersect(node.range);
  Overwritten found{.reached = part.end};
  ByteCount bytes;
  node.leaf->visit(part, [&](const Extent& extent) {
    if (extent.epoch == writer && extent.has_data()) found.replaced += extent.range.length();
    if (extent.epoch == writer || extent.epoch == 0) return true;
    if (!found.older.empty() &&
        (found.older.front().epoch != extent.epoch || bytes >= kBytesPerStep)) {
      found.reached = extent.range.begin;
      return false;
    }
    found.older.push_back(extent);
    bytes += ByteCount(extent.encoded_size() + 1);
    return true;
  });
  return found;
}

// What a snapshot's layer gets for the first part of a range.
struct Frozen {
  Sector reached;
  std::vector<Extent> keys;

  SectorRange layer() const { return {keys.front().range.begin, keys.back().range.end}; }
};

// Clean data is left to the backing, or each overwrite would keep a bucket from being evicted.
Frozen find_frozen(const Node& node, SectorRange range, VolumeId snapshot) {
  range = range.intersect(node.range);
  Frozen found{.reached = range.begin};
  ByteCount bytes;
  const auto add = [&](Extent key) {
    if (key.range.empty()) return;
    found.reached = key.range.end;
    key.range = moved_to(snapshot, key.range);
    key.dirty = true;
    key.pinned = false;
    key.epoch = 0;
    bytes += ByteCount(key.encoded_size() + 1);
    found.keys.push_back(key);
  };
  const bool is_whole = node.leaf->visit(range, [&](const Extent& key) {
    if (!key.reads_zero() && !key.dirty) return true;
    add({.range = {found.reached, key.range.begin}, .kind = kStillOnBacking});
    add(key.has_data() ? key : Extent{.range = key.range, .kind = ExtentKind::kZero});
    return bytes < kBytesPerStep;
  });
  if (is_whole) add({.range = {found.reached, range.end}, .kind = kStillOnBacking});
  return found;
}

}  // namespace

Status Retention::retain(Lock& lock, SectorRange range, EpochShare& epoch) {
  epoch.replaced = {};
  while (!range.empty()) {
    const Result<Sector> reached = retain_some(lock, range, epoch);
    TRY(reached);
    range.begin = *reached;
  }
  return {};
}

// A key is copied under the same hold of the lock that finds it, or GC could move its data, or
// writeback could clean it, in between. So this returns with the layer's leaves loaded.
template <typename Find>
auto Retention::find_and_load(Lock& lock, SectorRange range, const Find& find)
    -> Result<decltype(find(std::declval<const Node&>()))> {
  for (std::vector<NodePin> pins;;) {
    TRY(transactions_.begin(lock, range.first(Sector(1))));
    Node& node = **tree_.find_leaf(lock, range.begin);
    auto found = find(node);
    if (tree_.is_loaded(lock, found.layer())) return found;
    pins.emplace_back(node);
    TRY(tree_.load_range(lock, found.layer()));
    tree_.pin(lock, found.layer(), pins);
  }
}

Result<Sector> Retention::retain_some(Lock& lock, SectorRange range, EpochShare& epoch) {
  Result<Overwritten> found = find_and_load(
      lock, range, [&](const Node& node) { return find_overwritten(node, range, epoch.tag); });
  TRY(found);
  if (!env_.runtime.upholds(Rule::kRetainOverwritten)) found->older.clear();
  for (Extent& extent : found->older) {
    if (Extent live = extent; table_.keep_live_pointers(live)) extent = live;
    extent.range = into_layer(extent.range, std::exchange(extent.epoch, 0));
    extent.pinned = false;
    transactions_.apply(lock, extent);
  }
  epoch.replaced += found->replaced;
  return found->reached;
}

Result<Sector> Retention::freeze_some(Lock& lock, SectorRange range, VolumeId snapshot) {
  // A bucket counts its data once for each key, in 16 bits.
  constexpr uint16_t kMostCounted = 0xc000;
  const auto is_crowded = [&](const Pointer& copy) {
    return table_.at(lock, copy.bucket).record.live > kMostCounted;
  };
  Result<Frozen> found = find_and_load(
      lock, range, [&](const Node& node) { return find_frozen(node, range, snapshot); });
  TRY(found);
  for (Extent& key : found->keys) {
    if (!table_.keep_live_pointers(key)) return Error{EIO, "dirty data is unreadable"};
    if (!volumes_.is_snapshot(lock, snapshot) || std::ranges::any_of(key.pointers, is_crowded))
      return Error{ENOSPC, "the cache has no room for this data"};
    transactions_.apply(lock, key);
  }
  return found->reached;
}

}  // namespace bcache
