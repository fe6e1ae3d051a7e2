// Blind writes: how a small write goes into a leaf that is not in memory, without reading it.
//
// A write needs the keys that it displaces only to take them off their buckets' and their volume's
// counts. In an index that has outgrown its memory, that can wait: the displaced keys stay counted,
// and their range is logged as *hidden*. A leaf is *settled* when it is next read for a change, for
// a checkpoint or by GC: its hidden keys are taken off, and that is logged too. So many writes
// share one read. Meanwhile counts are too high, which delays the reuse of a bucket and loses
// nothing.
//
// A leaf must be settled before it is written, since that drops the hidden keys. A checkpoint
// cannot wait for room in the journal, so the most that settling can log is set aside in advance.
#pragma once

#include <map>

#include "engine/index/btree.h"
#include "engine/index/volume_table.h"

namespace bcache {

class BlindWrites {
 public:
  // While keys are hidden, a checkpoint takes at least so many leaves for each journal entry.
  static constexpr size_t kLeavesPerEntry = 16;

  // `wake_settler` is called when the first keys are hidden.
  BlindWrites(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table,
              BTree& tree, VolumeTable& volumes, std::function<void()> wake_settler);

  // Whether a dirty write of `range` should go in blind.
  bool is_worthwhile(const Lock& lock, SectorRange range) const;
  // Call before a key goes into `range` of a leaf that is not loaded.
  void hide(const Lock& lock, const Node& leaf, SectorRange range);
  // The leaf must be loaded. Does nothing unless it has hidden keys.
  void settle(const Lock& lock, const Node& leaf);
  // For recovery; logs nothing. The leaf must cover the record's range.
  void restore(const Lock& lock, const Node& leaf, const HiddenKeys& record);
  // Once the tree has counted its nodes.
  Status finish_replay(Lock& lock);

  bool is_settled(const Lock& /*lock*/, const Node& leaf) const {
    return !leaves_.contains(leaf.range.begin);
  }
  // The first start of a leaf with hidden keys, from `position` on.
  std::optional<Sector> next_unsettled(const Lock& lock, Sector position) const;
  TimePoint last_write(const Lock& /*lock*/) const { return last_write_; }

 private:
  struct Hidden {  // In one leaf.
    KeySet keys;
    Sector sectors;
  };
  using Leaves = std::map<Sector, Hidden>;

  void add(const Lock& lock, const Node& leaf, const Extent& key);
  void remove(const Lock& lock, Leaves::iterator hidden);
  ByteCount most_to_log(const Lock& lock, Sector sectors, size_t leaves) const;

  Environment& env_;
  CacheDevices& devices_;
  Journal& journal_;
  BucketTable& table_;
  BTree& tree_;
  VolumeTable& volumes_;
  const std::function<void()> wake_settler_;

  Leaves leaves_;  // By where they begin.
  Sector sectors_;
  TimePoint last_write_;
};

}  // namespace bcache
