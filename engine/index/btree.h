// The index: a B+ tree of extents, paged through a bounded cache of nodes.
//
// Requests only ever load nodes and add keys to leaves, in memory. Everything else (writing,
// compacting, splitting, joining) is left to the one TreeWriter, so an insert never allocates and
// never waits for a write, and a parent only ever points to what is on disk. Until the writer
// comes, a leaf may hold more than a node does.
//
// The root is always an interior node.
#pragma once

#include <deque>

#include "engine/base/range_set.h"
#include "engine/index/leaf.h"
#include "engine/index/node_store.h"

namespace bcache {

struct Node : std::enable_shared_from_this<Node> {
  Node(SectorRange covered, uint8_t height, const NodePointer& stored, Node* above)
      : range(covered),
        pointer(stored),
        parent(above),
        live_bytes(stored.key_bytes),
        level(height) {}

  SectorRange range;
  NodePointer pointer;
  Node* parent;
  std::unique_ptr<Leaf> leaf;                   // Level 0, if loaded or changed.
  std::vector<std::shared_ptr<Node>> children;  // Higher levels, if loaded.
  std::vector<Sector> child_ends;

  ByteCount loaded_memory;
  uint32_t live_bytes;  // What a rewrite would keep, as last estimated.
  uint32_t pins = 0;
  uint8_t level;
  bool needs_rewrite = false;  // Appending will not do.
  bool loading = false;
  bool is_unreadable = false;  // At the last attempt.
  bool referenced = false;
  bool in_clock = false;

  bool is_loaded() const { return level == 0 ? leaf && leaf->base() : !children.empty(); }
  bool needs_write() const { return needs_rewrite || (leaf && leaf->has_unwritten()); }
  size_t child_index(Sector position) const;
  // Visits those of a leaf's keys in `part` that are in memory.
  template <typename Visit>
  void visit(SectorRange part, const Visit& visit) const {
    if (leaf) leaf->visit(part, visit);
  }
};

// Keeps a node loaded. Made and destroyed under the metadata lock.
class NodePin {
 public:
  explicit NodePin(Node& node) : node_(node.shared_from_this()) { ++node_->pins; }
  NodePin(NodePin&&) noexcept = default;
  NodePin& operator=(NodePin&&) = delete;
  ~NodePin() {
    if (node_) --node_->pins;
  }

  Node& operator*() const { return *node_; }
  Node* operator->() const { return node_.get(); }

 private:
  std::shared_ptr<Node> node_;
};

struct TreeShape {
  uint32_t depth = 0;
  uint64_t nodes = 0;
  uint64_t keys = 0;  // As of each leaf's last write.
  ByteCount key_bytes;
  ByteCount root_bytes;
};

// Unwritten keys may take this share of the memory budget before a checkpoint is due, and twice
// as much before writers wait for one.
inline ByteCount unwritten_key_budget(const Settings& settings) {
  return settings.memory.get() / 4;
}

// A `Node*` that these return is good until the lock is next released.
class BTree {
 public:
  // An empty tree. `wake_writer` is called when a leaf has outgrown its node, or when there is
  // freed memory to give back to the kernel.
  BTree(Environment& env, NodeStore& store, std::function<void()> wake_writer);

  // Takes the tree of a checkpoint.
  void mount(const Lock& lock, const NodePointer& root, uint8_t level);
  // For offline tools: a node that cannot be read is then taken as empty, and noted in `ranges` if
  // it had dirty keys.
  void tolerate_loss(RangeSet& ranges) { unreadable_ = &ranges; }
  // Tells the store which slots that tree uses. Reads the interior nodes alone.
  Status claim_slots(Lock& lock) { return claim_below(lock, *root_); }

  // The leaf that covers `position`, which need not be loaded.
  Result<Node*> find_leaf(Lock& lock, Sector position);
  Result<Node*> load_leaf(Lock& lock, Sector position);
  // Has all the leaves of a short range loaded at once.
  Status load_range(Lock& lock, SectorRange range);
  bool is_loaded(const Lock& lock, SectorRange range) const;
  // Adds the nodes in memory that cover `range`.
  void pin(const Lock& lock, SectorRange range, std::vector<NodePin>& pins) const;
  Status load(Lock& lock, Node& node);
  // The start of the first leaf's part of `range` that may have dirty keys, or its end.
  Result<Sector> seek_dirty(Lock& lock, SectorRange range);

  // These two do no I/O, so they may stop at an interior node that is not loaded.
  Node& deepest_in_memory(const Lock& lock, Sector position) const;
  Node* first_maybe_dirty(const Lock& lock, SectorRange range) const;

  // The leaf need not be loaded, and must cover the extent.
  void insert(const Lock& lock, Node& node, const Extent& extent);
  void request_rewrite(const Lock& lock, Node& node);

  // Needs no lock.
  ByteCount memory() const { return ByteCount(memory_.load(std::memory_order_relaxed)); }
  ByteCount unwritten_memory(const Lock& /*lock*/) const { return unwritten_memory_; }
  // For memory kept beside the leaves that a checkpoint frees. `gain` may have wrapped below zero.
  void count_as_unwritten(const Lock& lock, ByteCount gain);
  // Whether loading a leaf is likely to push another out. Needs no lock.
  bool fills_its_memory() const { return memory() > memory_limit() / 8 * 7; }
  TreeShape shape(const Lock& lock) const;
  void trim_memory(const Lock& lock);

 private:
  friend class TreeWriter;
  struct Loaded {
    SharedKeySet keys;
    std::vector<ChildEntry> children;
    bool has_bad_copy = false;
  };

  Result<Loaded> read(Node& node, const NodePointer& pointer, SectorRange range);
  void install(const Lock& lock, Node& node, Loaded loaded);
  Status claim_below(Lock& lock, Node& node);
  void set_base(const Lock& lock, Node& node, SharedKeySet base);
  void set_children(const Lock& lock, Node& node, std::vector<std::shared_ptr<Node>> children);
  void charge(Node& node, ByteCount memory);
  // The rest of the budget is for write buffers and hot data.
  ByteCount memory_limit() const { return env_.settings.memory.get() / 4 * 3; }
  void recount_unwritten(const Lock& lock, ByteCount before, const Node& node);
  void count_pointer(const Node& node, int64_t sign);
  bool can_unload(const Node& node) const;

  Environment& env_;
  NodeStore& store_;
  const std::function<void()> wake_writer_;
  std::shared_ptr<Node> root_;
  ByteCount unloaded_;  // Memory freed since the writer was last woken to give it back.
  RangeSet* unreadable_ = nullptr;
  Condition loaded_;
  std::deque<std::shared_ptr<Node>> clock_;  // Loaded nodes, and some that no longer are.
  std::atomic<uint64_t> memory_ = 0;
  ByteCount unwritten_memory_;
  bool has_overgrown_leaf_ = false;
  TreeShape shape_;
};

}  // namespace bcache
