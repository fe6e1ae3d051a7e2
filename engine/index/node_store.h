// Where nodes are kept: slots in metadata buckets.
//
// Nodes are copied on write. A slot that is given up still belongs to the last checkpoint, so it
// becomes free only when the next one counts.
#pragma once

#include <map>

#include "engine/buckets/allocator.h"

namespace bcache {

// Sets on their way to disk.
struct NodeBatch {
  std::vector<AlignedBuffer> buffers;
  std::vector<MemberWrite> writes;
};

struct NodeContent {
  AlignedBuffer bytes;
  std::vector<ConstBytes> payloads;  // Oldest first.
  bool has_bad_copy = false;
};

class NodeStore {
 public:
  NodeStore(Environment& env, CacheDevices& devices, BucketTable& table, Allocator& allocator)
      : env_(env), devices_(devices), table_(table), allocator_(allocator) {}

  // At start-up, for every pointer of the checkpoint. Fails if a slot cannot be a node's.
  Status claim(const Lock& lock, const NodePointer& pointer);
  // For offline tools: nodes then take their buckets whatever the table says.
  void tolerate_loss() { overrules_table_ = true; }
  bool overruled_table() const { return overruled_table_; }
  // A pointer to an empty log, in new slots: one on each device. A lone device takes two for any
  // node but a leaf, since losing one of those would lose far more than itself.
  Result<NodePointer> allocate(Lock& lock, NodeKind kind);
  void retire(const Lock& lock, const NodePointer& pointer);
  void release_retired(const Lock& lock);
  size_t retired_slots(const Lock& /*lock*/) const { return retired_.size(); }
  // Whether it has a copy on each device, and none where no node should stay.
  bool is_well_placed(const Lock& lock, const NodePointer& pointer) const;
  // No node should stay in the device's buckets from `limit` on.
  void set_limit(const Lock& lock, size_t device, uint32_t limit);

  // These need no lock.
  void append(NodeBatch& batch, NodePointer& pointer, NodeKind kind, ConstBytes payload) const;
  Status write(const NodeBatch& batch);
  // `still_wanted` is asked before a bad copy is blamed on its device: the node may just have been
  // replaced while it was read.
  Result<NodeContent> read(const NodePointer& pointer, NodeKind kind,
                           const std::function<bool()>& still_wanted = {});
  // As `read`, for a node that is given up if this fails. I/O errors are tried again for as long
  // as a write's are.
  Result<NodeContent> read_patiently(const NodePointer& pointer, NodeKind kind,
                                     const std::function<bool()>& still_wanted);
  Result<NodeContent> read_copy(const NodePointer& pointer, const Slot& slot, NodeKind kind);

 private:
  Result<Slot> allocate_slot(Lock& lock, size_t device);
  void free_slot(const Lock& lock, const Slot& slot);

  Environment& env_;
  CacheDevices& devices_;
  BucketTable& table_;
  Allocator& allocator_;
  std::map<BucketId, uint64_t> used_slots_;  // A bit for each.
  std::set<BucketId> with_room_;
  std::vector<Slot> retired_;
  bool overrules_table_ = false;
  bool overruled_table_ = false;
  std::array<uint32_t, kMaxDevices> limits_ = {BucketId::kIndexLimit, BucketId::kIndexLimit};
};

}  // namespace bcache
