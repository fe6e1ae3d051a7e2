// Going through a cache that no server holds, damaged or not. Shared by check and salvage.
#pragma once

#include "engine/base/progress.h"
#include "engine/store/recovery.h"

namespace bcache {

// Dirty data that is unreadable, or a part of the index that may have had some.
struct LostRange {
  std::string volume;
  ByteRange range;
};

class Survey {
 public:
  // Writes nothing.
  static Result<std::unique_ptr<Survey>> open(Runtime& runtime, NoteStore& notes,
                                              const std::vector<Device*>& devices,
                                              OutdatedHalf outdated_half);

  Recovery& recovery() { return *recovery_; }
  Store& store() { return recovery_->store(); }

  // Calls `visit` for each leaf of `range` in turn, without the lock. It gets the leaf's keys as
  // they are, stale ones included, and may not keep the node.
  using LeafVisitor = std::function<Status(Node& leaf, const std::vector<Extent>& keys)>;
  Status for_each_leaf(SectorRange range, const LeafVisitor& visit);

  // Reads one copy straight from its device, whatever its bucket's generation. Returns the parts
  // of the extent's range that are unreadable or wrong.
  std::vector<SectorRange> read_copy(const Extent& extent, const Pointer& copy, Bytes out);
  // The copies worth reading: the live ones, or any at all if the bucket table is in doubt.
  Copies<Pointer> candidates(const Extent& extent);

  void note_lost(SectorRange range) { lost_.add(range); }
  // By volume, in order. Complete for the leaves visited so far.
  std::vector<LostRange> lost_ranges();
  // Whether data may be gone without any range to show for it.
  bool has_unlocated_loss() const;

 private:
  Survey() = default;

  Settings settings_;
  std::unique_ptr<Recovery> recovery_;
  RangeSet lost_;
};

}  // namespace bcache
