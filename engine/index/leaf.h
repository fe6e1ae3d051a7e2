// A leaf in memory: a stack of key sets, of which the newest wins.
//
// At the bottom is the base, all that the node holds on disk. Above it is what has not been
// written yet. The two are independent: the base can be dropped to save memory without writing
// anything, and replay can insert without reading anything.
#pragma once

#include "engine/index/key_set.h"

namespace bcache {

class Leaf {
 public:
  const SharedKeySet& base() const { return base_; }
  void set_base(SharedKeySet base);

  void insert(const Extent& extent);
  // As `overlay`. Without a base, only the unwritten keys.
  template <typename Visit>
  bool visit(SectorRange range, const Visit& visit) const {
    return overlay(layers_, range, visit);
  }

  bool has_unwritten() const { return !open_.empty() || !sealed_.empty(); }
  bool has_unwritten_dirty() const;
  ByteCount unwritten_memory() const;
  size_t unwritten_bytes() const;

  // Takes the unwritten sets, newest first, for a write. They stay in place until `drop_frozen`,
  // and later inserts go above them.
  std::vector<SharedKeySet> freeze();
  void drop_frozen();

  // The journal entries that last changed it, and last displaced one of its keys.
  uint64_t last_change = 0;
  uint64_t last_removal = 0;

 private:
  void seal();
  void restack();

  KeySet open_;
  std::vector<SharedKeySet> sealed_;  // Oldest first.
  size_t frozen_ = 0;
  SharedKeySet base_;
  std::vector<const KeySet*> layers_;
};

std::vector<const KeySet*> as_layers(const std::vector<SharedKeySet>& sets);

}  // namespace bcache
