// Writing the tree, and every change to its shape.
//
// Leaves go out in batches while requests carry on. A leaf's unwritten keys are appended to its
// node as one more set; when that does not fit, or GC asks, the leaf is compacted into new nodes,
// as many as it takes, together with any thin neighbours. Only when they are durable do they take
// the old ones' place. Interior nodes are always rewritten whole, a level at a time.
//
// None of this shows after a crash until a checkpoint points to the new root.
#pragma once

#include "engine/index/blind_writes.h"

namespace bcache {

// One thread at a time. After a failure the tree can still be read, but no longer written.
class TreeWriter {
 public:
  TreeWriter(Environment& env, Journal& journal, BucketTable& table, NodeStore& store, BTree& tree,
             BlindWrites& blind)
      : env_(env), journal_(journal), table_(table), store_(store), tree_(tree), blind_(blind) {}

  enum class Which { kOvergrown, kAll };

  // Writes one batch of the leaves from `from` on, and returns where to go on from.
  Result<Sector> write_leaves(Lock& lock, Sector from, Which which);
  // Where each leaf that needs a write ends, in order.
  std::vector<Sector> changed_leaves(Lock& lock) const;
  // Whether a leaf has outgrown its node since the last call.
  bool take_overgrown_hint(const Lock& /*lock*/) {
    return std::exchange(tree_.has_overgrown_leaf_, false);
  }
  // Writes the interior nodes that have changed, and returns the root.
  Result<const Node*> write_interior(Lock& lock);

 private:
  struct Output {
    SectorRange range;
    SharedKeySet keys;  // All of the new node; null if the old one could not be read.
    NodePointer pointer;
  };

  // Neighbouring leaves, and what they become.
  struct Job {
    std::vector<NodePin> sources;
    std::vector<SharedKeySet> unwritten;  // Of all sources, newest first.
    std::vector<SharedKeySet> bases;
    bool may_append = false;
    SharedKeySet appended;  // Null for a rewrite.
    std::vector<Output> outputs;
  };

  Job begin_job(Lock& lock, Node& leaf);
  Status take_keys(const Lock& lock, Job& job);
  Status plan(Job& job) const;
  void plan_rewrite(Job& job, std::span<const KeySet* const> layers) const;
  Status write_jobs(Lock& lock, std::vector<Job>& jobs);
  void finish_append(const Lock& lock, Job& job);
  void finish_rewrite(const Lock& lock, Job& job);

  void set_pointer(const Lock& lock, Node& node, const NodePointer& pointer);
  void replace(const Lock& lock, Node& first, size_t count,
               std::vector<std::shared_ptr<Node>> replacements);
  Status rebalance(Lock& lock, Node& node);
  Status write_level(Lock& lock, uint8_t level);

  Environment& env_;
  Journal& journal_;
  BucketTable& table_;
  NodeStore& store_;
  BTree& tree_;
  BlindWrites& blind_;
};

// Leaves whose keys together take no more than this are joined.
size_t join_threshold(const Geometry& geometry);

}  // namespace bcache
