// Checkpoints: how the journal gets its space back.
//
// A checkpoint notes the journal's head, writes every node that has changed, then the much changed
// pages of the bucket table and a manifest with patches for the rest, and last the superblocks.
// Requests go on meanwhile, so it catches some changes made after the head it noted. Those are
// committed before it counts, and replaying them once more does no harm.
//
// If a checkpoint cannot be written the cache can make no progress, and is retired.
#pragma once

#include "engine/index/extent_map.h"
#include "engine/index/tree_writer.h"

namespace bcache {

// Thread-safe; takes the metadata lock itself.
class Checkpointer {
 public:
  Checkpointer(Environment& env, CacheDevices& devices, SuperblockStore& superblocks,
               Journal& journal, BucketTable& table, NodeStore& store, BTree& tree,
               VolumeTable& volumes, UnflushedWrites& unflushed, BlindWrites& blind);

  // Start-up: before and after the journal is replayed. Damage that costs nothing goes to
  // `healed`. With `lost`, a page of the bucket table that cannot be read goes there, instead of
  // being an error.
  Status load(Lock& lock, const NodePointer& manifest, std::vector<std::string>& healed,
              std::vector<std::string>* lost);
  Status claim_slots(Lock& lock);
  // Every node of the checkpoint that is not in the tree.
  std::vector<std::pair<NodePointer, NodeKind>> table_nodes(const Lock& lock) const;

  // Makes all that has happened so far durable without the journal. `change` goes into the same
  // write of the superblock.
  Status checkpoint(const SuperblockStore::Change& change = {});
  // The same, and turns the journal on if it is off.
  Status resume_journal(const SuperblockStore::Change& change);
  // A checkpoint, unless another has just made room.
  Status reclaim();
  // Has the next checkpoint write all of the bucket table, which saves the priorities.
  void rewrite_table(const Lock& lock);
  // Held by whoever writes the tree.
  Gate& gate() { return gate_; }

  Duration step();
  Job& job() { return job_; }

 private:
  using PageId = std::pair<size_t, size_t>;  // A device, and a page of its table.

  bool is_due(const Lock& lock) const;
  bool holds_too_many_slots(const Lock& lock) const;
  Status run(Lock& lock, const SuperblockStore::Change& change) noexcept;
  Status write_leaves(Lock& lock, TreeWriter::Which which,
                      const std::function<void(Sector)>& on_reaching = {}) noexcept;
  Status publish(Lock& lock, std::optional<JournalCursor> replay_from,
                 const SuperblockStore::Change& change);
  void set_patches(PageId page, std::vector<BucketUpdate> patches);
  bool is_saved_by_patches(Lock& lock, size_t device, size_t page);
  Status write_pages(Lock& lock, size_t device);
  Status write_manifest(Lock& lock, const Node& root);
  Result<Manifest> read_manifest(NodePointer pointer, std::vector<std::string>& healed);
  Status or_retire(Lock& lock, const Status& status);

  Environment& env_;
  CacheDevices& devices_;
  SuperblockStore& superblocks_;
  Journal& journal_;
  BucketTable& table_;
  NodeStore& store_;
  BTree& tree_;
  VolumeTable& volumes_;
  UnflushedWrites& unflushed_;
  TreeWriter writer_;

  Gate gate_;
  std::array<std::vector<NodePointer>, kMaxDevices> pages_;
  std::map<PageId, std::vector<BucketUpdate>> patches_;
  size_t patch_count_ = 0;
  std::vector<NodePointer> manifest_parts_;  // First to last.
  Job job_;
};

}  // namespace bcache
