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

// A key is copied under the same hold of the lock that finds it, or GC could move its data, or its
// epoch could go out, in between.
Result<Sector> Retention::retain_some(Lock& lock, SectorRange range, EpochShare& epoch) {
  std::vector<NodePin> pins;
  for (;;) {
    TRY(transactions_.begin(lock, range.first(Sector(1))));
    Node& node = **tree_.find_leaf(lock, range.begin);
    Overwritten found = find_overwritten(node, range, epoch.tag);
    if (!env_.runtime.upholds(Rule::kRetainOverwritten)) found.older.clear();
    if (const SectorRange layer = found.layer(); !tree_.is_loaded(lock, layer)) {
      pins.emplace_back(node);
      TRY(tree_.load_range(lock, layer));
      tree_.pin(lock, layer, pins);
      continue;
    }

    for (Extent& extent : found.older) {
      if (Extent live = extent; table_.keep_live_pointers(live)) extent = live;
      extent.range = into_layer(extent.range, std::exchange(extent.epoch, 0));
      extent.pinned = false;
      transactions_.apply(lock, extent);
    }
    epoch.replaced += found.replaced;
    return found.reached;
  }
}

}  // namespace bcache
