#include "engine/index/node_store.h"

#include <bit>

namespace bcache {

Status NodeStore::claim(const Lock& lock, const NodePointer& pointer) {
  for (const Slot& slot : pointer.slots) {
    if (!devices_.present(slot.bucket.device())) continue;
    const uint64_t bit = uint64_t{1} << slot.index;
    if (overrules_table_ && table_.contains(slot.bucket) &&
        table_.at(lock, slot.bucket).record.use != BucketUse::kFree) {
      table_.restore(lock, slot.bucket, {});
      overruled_table_ = true;
    }
    if (!table_.contains(slot.bucket) || (used_slots_[slot.bucket] & bit) != 0 ||
        table_.at(lock, slot.bucket).record.use != BucketUse::kFree) {
      return Error{kDamaged, "a node's slot is out of range or has another use"};
    }
    table_.set_metadata(lock, slot.bucket, true);
    const uint64_t used = used_slots_[slot.bucket] |= bit;
    if (static_cast<uint32_t>(std::popcount(used)) < env_.geometry.slots_per_bucket()) {
      with_room_.insert(slot.bucket);
    } else {
      with_room_.erase(slot.bucket);
    }
  }
  return {};
}

Result<Slot> NodeStore::allocate_slot(Lock& lock, size_t device) {
  // The lowest bucket first, so that the others get a chance to empty.
  const auto lowest = with_room_.lower_bound(BucketId::on(device, 0));
  Slot slot;
  if (lowest != with_room_.end() && lowest->device() == device &&
      lowest->index() < limits_[device]) {
    slot = {*lowest, static_cast<uint8_t>(std::countr_one(used_slots_[*lowest]))};
  } else {
    const Result<BucketId> bucket = allocator_.allocate(lock, device, Reserve::kMetadata);
    TRY(bucket);
    slot = {*bucket, 0};
  }
  NodePointer claimed;
  claimed.slots.push_back(slot);
  TRY(claim(lock, claimed));
  return slot;
}

Result<NodePointer> NodeStore::allocate(Lock& lock, NodeKind kind) {
  NodePointer pointer;
  const size_t per_device = kind != NodeKind::kLeaf && devices_.present_count() == 1 ? 2 : 1;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    for (size_t copy = 0; copy < per_device && pointer.slots.size() < kMaxDevices; ++copy) {
      if (!devices_.present(device)) break;
      const Result<Slot> slot = allocate_slot(lock, device);
      if (slot) {
        pointer.slots.push_back(*slot);
      } else if (devices_.present(device)) {
        for (const Slot& taken : pointer.slots) free_slot(lock, taken);
        return slot.error().during("finding room for the index");
      }
    }
  }
  return pointer;
}

void NodeStore::free_slot(const Lock& lock, const Slot& slot) {
  const auto used = used_slots_.find(slot.bucket);
  if (used == used_slots_.end()) return;  // Its device is missing.
  used->second &= ~(uint64_t{1} << slot.index);
  with_room_.insert(slot.bucket);
  if (used->second != 0) return;
  used_slots_.erase(used);
  with_room_.erase(slot.bucket);
  table_.set_metadata(lock, slot.bucket, false);
  allocator_.give_back(lock, slot.bucket);
}

void NodeStore::retire(const Lock& lock, const NodePointer& pointer) {
  retired_.insert(retired_.end(), pointer.slots.begin(), pointer.slots.end());
  if (!env_.runtime.upholds(Rule::kHoldOldSlots)) release_retired(lock);
}

void NodeStore::release_retired(const Lock& lock) {
  for (const Slot& slot : std::exchange(retired_, {})) free_slot(lock, slot);
}

bool NodeStore::is_well_placed(const Lock& /*lock*/, const NodePointer& pointer) const {
  std::array<bool, kMaxDevices> has_copy{};
  for (const Slot& slot : pointer.slots) {
    if (slot.bucket.index() >= limits_[slot.bucket.device()]) return false;
    has_copy[slot.bucket.device()] = true;
  }
  for (size_t device = 0; device < kMaxDevices && !pointer.is_null(); ++device) {
    if (has_copy[device] != devices_.present(device)) return false;
  }
  return true;
}

void NodeStore::set_limit(const Lock& /*lock*/, size_t device, uint32_t limit) {
  limits_[device] = limit;
}

void NodeStore::append(NodeBatch& batch, NodePointer& pointer, NodeKind kind,
                       ConstBytes payload) const {
  const ByteCount at = pointer.length;
  const ConstBytes set =
      batch.buffers
          .emplace_back(encode_set(pointer, kind, payload, env_.geometry, env_.checksum_seed))
          .bytes();
  const bool of_tree = kind == NodeKind::kLeaf || kind == NodeKind::kInterior;
  for (const Slot& slot : pointer.slots) {
    batch.writes.push_back({slot.bucket.device(),
                            {slot.offset(env_.geometry) + at, set},
                            of_tree ? DeviceCounter::kBtreeWritten : DeviceCounter::kOtherWritten});
  }
}

Status NodeStore::write(const NodeBatch& batch) {
  if (batch.writes.empty()) return {};
  env_.statistics.counters.add(CacheCounter::kNodeWrites, batch.buffers.size());
  return env_.runtime.upholds(Rule::kFlushNodes) ? devices_.write_durably(batch.writes)
                                                 : devices_.write(batch.writes);
}

Result<NodeContent> NodeStore::read_copy(const NodePointer& pointer, const Slot& slot,
                                         NodeKind kind) {
  NodeContent content{AlignedBuffer(pointer.length)};
  if (auto read =
          devices_.read_at(slot.bucket.device(), slot.offset(env_.geometry), content.bytes.bytes());
      !read) {
    return Error{EIO, read.error().message};
  }
  auto payloads =
      decode_sets(content.bytes.bytes(), pointer, kind, env_.geometry, env_.checksum_seed);
  TRY(payloads);
  content.payloads = std::move(*payloads);
  return content;
}

Result<NodeContent> NodeStore::read(const NodePointer& pointer, NodeKind kind,
                                    const std::function<bool()>& still_wanted) {
  const TimePoint began = env_.runtime.now();
  env_.statistics.counters.add(CacheCounter::kNodeReads);
  std::optional<Error> problem;
  // Much is given up with a node, so make sure that the damage is not in one transfer alone.
  constexpr int kReadsOfACopy = 2;
  for (int round = 0; round < kReadsOfACopy && (!problem || problem->code == kDamaged); ++round) {
    for (const Slot& slot : pointer.slots) {
      if (!devices_.present(slot.bucket.device())) continue;
      Result<NodeContent> content = read_copy(pointer, slot, kind);
      if (content) {
        content->has_bad_copy = problem.has_value();
        env_.statistics.histograms[Distribution::kNodeReadTime].record(env_.runtime.now() - began);
        return content;
      }
      problem = content.error();
      if (still_wanted && !still_wanted()) return *problem;
      if (problem->code == kDamaged && round == 0) {
        devices_.report_corruption(slot.bucket.device(), slot.offset(env_.geometry),
                                   problem->during("a node is damaged"));
      }
    }
  }
  return problem.value_or(Error{kDamaged, "its only copy is on a missing device"});
}

Result<NodeContent> NodeStore::read_patiently(const NodePointer& pointer, NodeKind kind,
                                              const std::function<bool()>& still_wanted) {
  Result<NodeContent> content = read(pointer, kind, still_wanted);
  for (int attempt = 2; !content && content.error().code != kDamaged && still_wanted(); ++attempt) {
    const auto has_waited_for = [&](const Slot& slot) {
      return devices_.pause_before_rereading(attempt, slot.bucket.device());
    };
    if (std::none_of(pointer.slots.begin(), pointer.slots.end(), has_waited_for)) break;
    content = read(pointer, kind, still_wanted);
    if (content) content->has_bad_copy = true;
  }
  return content;
}

}  // namespace bcache
