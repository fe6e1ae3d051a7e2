#include "engine/offline/check.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/identity/owner_notes.h"

namespace bcache {
namespace {

// Puts each fault right in memory as it finds it. Whether that is then saved is up to the caller.
class Checker {
 public:
  Checker(Survey& survey, const Progress& progress)
      : survey_(survey), store_(survey.store()), progress_(progress) {}

  Status run() {
    Recovery& recovery = survey_.recovery();
    for (const std::string& damage : recovery.healed()) note(damage);
    for (const std::string& loss : recovery.lost()) note(loss);
    Lock lock(store_.env.metadata);
    total_ = to_bytes(store_.census(lock).live);
    const auto table_nodes = store_.checkpointer.table_nodes(lock);
    for (size_t device = 0; device < kMaxDevices; ++device)
      counted_[device].resize(store_.buckets.size(device));
    lock.unlock();

    for (const auto& [pointer, kind] : table_nodes)
      verify_node(pointer, kind, "the bucket table or the manifest");
    TRY(survey_.for_each_leaf(kWholeIndex, [this](Node& leaf, const std::vector<Extent>& keys) {
      return verify_leaf(leaf, keys);
    }));
    compare_counts();
    report.lost = survey_.lost_ranges();
    report.loses_dirty_data |= !report.lost.empty() || survey_.has_unlocated_loss();
    return {};
  }

  Status save() {
    Recovery& recovery = survey_.recovery();
    // What was put right in memory is not in the journal, so only a whole checkpoint has it.
    TRY(recovery.activate(true));
    TRY(store_.mover.move(to_rewrite_));
    store_.checkpointer.rewrite_table(Lock(store_.env.metadata));
    TRY(store_.collector.collect());
    return store_.checkpointer.checkpoint([](Superblock& next) {
      next.in_use = false;
      next.repairing = false;
    });
  }

  CheckReport report;

 private:
  struct Counts {
    uint32_t live = 0;
    uint32_t dirty = 0;
    uint32_t pinned = 0;
  };

  void note(std::string problem) {
    if (++report.problem_count <= CheckReport::kMostListed)
      report.problems.push_back(std::move(problem));
  }

  std::string describe(SectorRange range) {
    const VolumeId id = VolumeId::at(range.begin);
    const Lock lock(store_.env.metadata);
    const VolumeRecord* volume = store_.volumes.find(lock, id);
    const SectorRange own = volume != nullptr && volume->epochs ? out_of_layer(range) : range;
    const std::string place = fmt::format("{}offset {}", own == range ? "" : "an older version of ",
                                          to_bytes(own.begin - id.span().begin).value);
    if (volume == nullptr) return fmt::format("{} of unknown volume {}", place, id.value);
    if (volume->is_parked()) return place + " of a disk that is set aside";
    return volume->name.empty() ? place
                                : fmt::format("{} of \"{}\"", place, printable_name(volume->name));
  }

  bool verify_node(const NodePointer& pointer, NodeKind kind, const std::string& what) {
    bool whole = true;
    report.nodes += pointer.is_null() ? 0 : 1;
    for (const Slot& slot : pointer.slots) {
      if (!store_.devices.present(slot.bucket.device())) continue;
      const auto content = store_.nodes.read_copy(pointer, slot, kind);
      if (content) continue;
      whole = false;
      note(fmt::format("{}, offset {}: a node of {} is damaged: {}",
                       printable(store_.devices.device(slot.bucket.device())->name()),
                       slot.offset(store_.env.geometry).value, what, content.error().message));
    }
    return whole;
  }

  Status verify_leaf(Node& leaf, const std::vector<Extent>& keys) {
    for (Node* node = &leaf; node != nullptr && node->range.begin == leaf.range.begin;
         node = node->parent) {
      const NodeKind kind = node->level == 0 ? NodeKind::kLeaf : NodeKind::kInterior;
      if (verify_node(node->pointer, kind, "the index from " + describe(node->range))) continue;
      store_.tree.request_rewrite(Lock(store_.env.metadata), *node);
    }
    for (const Extent& key : keys) {
      if (progress_ && !progress_(std::min(report.data_read, total_), total_)) {
        return Error{ECANCELED, "the check was cancelled"};
      }
      if (key.has_content()) verify_key(leaf, key);
    }
    return {};
  }

  void verify_key(Node& leaf, Extent key) {
    // Without the whole journal or table, there is no telling which clean keys were still true.
    if (!key.dirty && survey_.recovery().doubts_buckets())
      return replace(leaf, Extent::erasure(key.range));
    key.pointers = survey_.candidates(key);
    if (key.has_data() && key.pointers.empty() && !key.dirty) return;
    // The next start drops it.
    if (is_of_old_snapshot(key)) {
      return survey_.recovery().doubts_buckets() ? replace(leaf, Extent::erasure(key.range))
                                                 : count(key);
    }
    ++report.extents;
    if (!is_in_volume(key.range)) {
      note(fmt::format("a key at {} lies outside every volume", describe(key.range)));
      return replace(leaf, Extent::erasure(key.range));
    }
    if (key.dirty && !has_its_epoch(key)) {
      note(
          fmt::format("dirty data at {} belongs to no epoch that is waiting", describe(key.range)));
      give_up(key.range);
      return replace(leaf, Extent::erasure(key.range));
    }
    if (!key.has_data()) return count(key);

    std::vector<Extent> chunks = key.split_into_chunks();
    bool intact = !key.pointers.empty();
    ByteVector data(to_bytes(key.range.length()).value);
    for (const Pointer& copy : key.pointers) {
      report.data_read += size_of(data);
      for (const SectorRange bad : survey_.read_copy(key, copy, data)) {
        intact = false;
        const auto chunk = std::find_if(chunks.begin(), chunks.end(),
                                        [&](const Extent& part) { return part.range == bad; });
        chunk->pointers.keep_if([&](const Pointer& other) { return other.bucket != copy.bucket; });
      }
    }
    if (intact) return count(key);

    note(fmt::format("{} data at {} is damaged", key.dirty ? "dirty" : "clean",
                     describe(key.range)));
    for (const Extent& chunk : chunks) {
      if (chunk.pointers.empty() && chunk.dirty) give_up(chunk.range);
      replace(leaf, chunk.pointers.empty() ? Extent::erasure(chunk.range) : chunk);
      if (chunk.pointers.empty()) continue;
      count(chunk);
      if (chunk.dirty && chunk.pointers.size() < key.pointers.size()) to_rewrite_.push_back(chunk);
    }
  }

  bool is_of_old_snapshot(const Extent& key) {
    return key.dirty && survey_.recovery().assembly().superblock.may_hold_snapshots &&
           store_.volumes.find(Lock(store_.env.metadata), VolumeId::at(key.range.begin)) == nullptr;
  }

  bool is_in_volume(SectorRange range) {
    const Lock lock(store_.env.metadata);
    const VolumeRecord* volume = store_.volumes.find(lock, VolumeId::at(range.begin));
    return volume != nullptr &&
           volume->sectors().contains(volume->epochs ? out_of_layer(range) : range);
  }

  bool has_its_epoch(const Extent& key) {
    const Lock lock(store_.env.metadata);
    const std::optional<EpochState>& epochs =
        store_.volumes.find(lock, VolumeId::at(key.range.begin))->epochs;
    if (!epochs) return key.epoch == 0;
    const EpochTag layer = layer_at(key.range.begin);
    return layer == 0 ? epochs->is_waiting(key.epoch) : key.epoch == 0 && epochs->is_waiting(layer);
  }

  // No range of the disk is lost with an older version, but its epoch is no longer whole.
  void give_up(SectorRange range) {
    survey_.note_lost(range);
    report.loses_dirty_data |= survey_.recovery().believed_dirty().overlaps(range);
  }

  void replace(Node& leaf, const Extent& extent) {
    const Lock lock(store_.env.metadata);
    store_.tree.insert(lock, leaf, extent);
    store_.tree.request_rewrite(lock, leaf);
  }

  void count(const Extent& extent) {
    const Lock lock(store_.env.metadata);
    if (extent.dirty) dirty_[VolumeId::at(extent.range.begin)] += extent.range.length();
    for (const Pointer& copy : extent.pointers) {
      // Its data is right, so it knows the generation better than a table that disagrees.
      if (!store_.buckets.is_live(copy)) {
        store_.buckets.restore(
            lock, copy.bucket,
            {.generation = copy.generation, .oldest_generation = copy.generation});
      }
      Counts& counts = counted_[copy.bucket.device()][copy.bucket.index()];
      const auto sectors = static_cast<uint32_t>(extent.range.length().value);
      counts.live += sectors;
      counts.dirty += extent.dirty ? sectors : 0;
      counts.pinned += extent.pinned && !extent.dirty ? sectors : 0;
    }
  }

  void compare_counts() {
    // Damage that has been named already explains any difference.
    const bool expected = report.problem_count != 0;
    const Lock lock(store_.env.metadata);
    for (size_t device = 0; device < kMaxDevices; ++device) {
      for (uint32_t index = store_.env.geometry.first_bucket(); index < counted_[device].size();
           ++index) {
        const BucketId id = BucketId::on(device, index);
        const Bucket& bucket = store_.buckets.at(lock, id);
        const Counts& counts = counted_[device][index];
        BucketRecord right = bucket.record;
        right.live = static_cast<uint16_t>(std::min<uint32_t>(counts.live, UINT16_MAX));
        right.dirty = static_cast<uint16_t>(std::min<uint32_t>(counts.dirty, UINT16_MAX));
        right.pinned = static_cast<uint16_t>(std::min<uint32_t>(counts.pinned, UINT16_MAX));
        if (right.live != 0 && right.use == BucketUse::kFree) right.use = BucketUse::kDirty;
        if (right == bucket.record) continue;
        if (!expected) {
          note(fmt::format(
              "bucket {} of device {} counts {} live and {} dirty sectors, but has {} and {}",
              index, device, bucket.record.live, bucket.record.dirty, counts.live, counts.dirty));
        }
        if (!bucket.metadata) store_.buckets.restore(lock, id, right);
      }
    }
    for (const VolumeRecord& volume : store_.volumes.all(lock)) {
      if (volume.dirty == dirty_[volume.id]) continue;
      if (!expected) {
        note(fmt::format("volume \"{}\" counts {} dirty sectors, but has {}",
                         printable_name(volume.name), volume.dirty.value, dirty_[volume.id].value));
      }
      store_.volumes.find(lock, volume.id)->dirty = dirty_[volume.id];
    }
  }

  Survey& survey_;
  Store& store_;
  const Progress& progress_;
  ByteCount total_;
  std::array<std::vector<Counts>, kMaxDevices> counted_;
  std::map<VolumeId, Sector> dirty_;
  std::vector<Extent> to_rewrite_;
};

}  // namespace

Result<CheckReport> check_cache(Runtime& runtime, NoteStore& notes,
                                const std::vector<Device*>& devices, const CheckOptions& options) {
  const auto survey = Survey::open(
      runtime, notes, devices, options.repair ? OutdatedHalf::kRefuse : OutdatedHalf::kOnlyLook);
  TRY(survey);
  Checker checker(**survey, options.progress);
  TRY(checker.run());
  CheckReport& report = checker.report;
  report.repaired =
      options.repair && report.problem_count != 0 && (options.force || !report.loses_dirty_data);
  if (report.repaired) {
    TRY(checker.save());
    if (report.loses_dirty_data)
      TRY((*survey)->recovery().store().superblocks.update(
          [](Superblock& next) { next.has_just_given_up = true; }));
    release_spent_owners(notes, (*survey)->recovery());
  }
  return std::move(report);
}

}  // namespace bcache
