#include "engine/index/checkpointer.h"

namespace bcache {
namespace {

constexpr size_t kPagesPerBatch = 32;
// Evicting buckets for nodes is logged in the journal's reserve, which does not grow with the
// cache. So a long checkpoint has to reuse the slots that it frees.
constexpr uint64_t kMostRetiredBuckets = 256;
// They take a megabyte of each manifest.
constexpr size_t kMostPatches = 50'000;
// Far above 1024 volumes with the longest names and the most pins.
constexpr ByteCount kLargestManifest = 256_MiB;

}  // namespace

Checkpointer::Checkpointer(Environment& env, CacheDevices& devices, SuperblockStore& superblocks,
                           Journal& journal, BucketTable& table, NodeStore& store, BTree& tree,
                           VolumeTable& volumes, UnflushedWrites& unflushed, BlindWrites& blind)
    : env_(env),
      devices_(devices),
      superblocks_(superblocks),
      journal_(journal),
      table_(table),
      store_(store),
      tree_(tree),
      volumes_(volumes),
      unflushed_(unflushed),
      writer_(env, journal, table, store, tree, blind),
      job_(env.dispatcher, "bcache-btree", [this] { return step(); }) {
  journal.set_reclaimer([this] { return reclaim(); }, [this] { job_.wake(); });
}

// The manifest is a chain of nodes. Each starts with the pointer to the next.
Result<Manifest> Checkpointer::read_manifest(NodePointer pointer,
                                             std::vector<std::string>& healed) {
  if (pointer.is_null()) return Manifest();
  ByteVector bytes;
  while (!pointer.is_null()) {
    const auto part = store_.read(pointer, NodeKind::kManifest);
    if (!part) return part.error().during("the manifest");
    if (part->has_bad_copy) healed.emplace_back("one copy of the manifest is damaged");
    manifest_parts_.push_back(pointer);
    Decoder in(part->payloads.back());
    pointer = NodePointer::decode(in, env_.geometry);
    if (!in.require(env_.geometry.node_size * manifest_parts_.size() <= kLargestManifest)) {
      return Error{kDamaged, "the manifest is invalid"};
    }
    Encoder(bytes).bytes(in.rest());
  }
  return Manifest::decode(bytes, env_.geometry);
}

Status Checkpointer::load(Lock& lock, const NodePointer& manifest_pointer,
                          std::vector<std::string>& healed, std::vector<std::string>* lost) {
  lock.unlock();
  Result<Manifest> manifest = read_manifest(manifest_pointer, healed);
  lock.lock();
  TRY(manifest);
  tree_.mount(lock, manifest->root, manifest->root_level);
  table_.set_clock(lock, manifest->traffic_clock);
  for (VolumeRecord& volume : manifest->volumes) volumes_.put(lock, std::move(volume));
  for (const UnflushedMark& mark : manifest->marks) unflushed_.restore(lock, mark);

  pages_ = std::move(manifest->bucket_pages);
  for (size_t device = 0; device < kMaxDevices; ++device) {
    for (size_t page = 0; page < std::min(pages_[device].size(), table_.page_count(device));
         ++page) {
      if (pages_[device][page].is_null()) continue;
      lock.unlock();
      const auto content = store_.read(pages_[device][page], NodeKind::kBucketPage);
      lock.lock();
      Status restored = content ? table_.restore_page(lock, device, page, content->payloads.back())
                                : content.error().during("the bucket table");
      if (restored && !content->has_bad_copy) continue;
      if (!restored && lost == nullptr) return restored;
      table_.outdate_page(lock, device, page);
      restored ? healed.emplace_back("one copy of a page of the bucket table is damaged")
               : lost->emplace_back(restored.error().message);
    }
  }
  for (const BucketUpdate& patch : manifest->bucket_patches) {
    patches_[{patch.bucket.device(), table_.page_of(patch.bucket)}].push_back(patch);
    if (table_.contains(patch.bucket)) table_.restore(lock, patch.bucket, patch.record);
  }
  patch_count_ = manifest->bucket_patches.size();
  return {};
}

std::vector<std::pair<NodePointer, NodeKind>> Checkpointer::table_nodes(
    const Lock& /*lock*/) const {
  std::vector<std::pair<NodePointer, NodeKind>> nodes;
  for (const NodePointer& part : manifest_parts_) nodes.emplace_back(part, NodeKind::kManifest);
  for (const auto& pages : pages_) {
    for (const NodePointer& page : pages) nodes.emplace_back(page, NodeKind::kBucketPage);
  }
  return nodes;
}

Status Checkpointer::claim_slots(Lock& lock) {
  for (const auto& [pointer, kind] : table_nodes(lock)) TRY(store_.claim(lock, pointer));
  return tree_.claim_slots(lock);
}

void Checkpointer::rewrite_table(const Lock& lock) {
  for (size_t device = 0; device < kMaxDevices; ++device) {
    for (size_t page = 0; page < std::min(pages_[device].size(), table_.page_count(device));
         ++page) {
      if (!pages_[device][page].is_null()) table_.outdate_page(lock, device, page);
    }
  }
}

bool Checkpointer::is_due(const Lock& lock) const {
  return journal_.wants_checkpoint(lock) || !journal_.has_room(lock) ||
         tree_.unwritten_memory(lock) > unwritten_key_budget(env_.settings);
}

bool Checkpointer::holds_too_many_slots(const Lock& lock) const {
  const uint64_t buckets = std::max(table_.census(lock, 0).total(), table_.census(lock, 1).total());
  return store_.retired_slots(lock) >
         std::min(buckets / 32 + 1, kMostRetiredBuckets) * env_.geometry.slots_per_bucket();
}

Status Checkpointer::checkpoint(const SuperblockStore::Change& change) {
  const std::lock_guard turn(gate_);
  Lock lock(env_.metadata);
  return or_retire(lock, run(lock, change));
}

Status Checkpointer::resume_journal(const SuperblockStore::Change& change) {
  const std::lock_guard turn(gate_);
  Lock lock(env_.metadata);
  // What gathered while it was off was never checked against its size.
  while (!journal_.enabled(lock) && !journal_.try_enable(lock)) TRY(journal_.commit(lock));
  return or_retire(lock, run(lock, change));
}

Status Checkpointer::reclaim() {
  const std::lock_guard turn(gate_);
  Lock lock(env_.metadata);
  return is_due(lock) ? or_retire(lock, run(lock, {})) : Status();
}

Duration Checkpointer::step() {
  env_.runtime.release_free_memory(env_.settings.memory.get());
  const std::lock_guard turn(gate_);
  Lock lock(env_.metadata);
  const bool overgrown = writer_.take_overgrown_hint(lock);
  if (devices_.failed() || (!overgrown && !is_due(lock))) return kUntilWoken;
  const Status status =
      is_due(lock) ? run(lock, {}) : write_leaves(lock, TreeWriter::Which::kOvergrown);
  return or_retire(lock, status) ? kAgain : kUntilWoken;
}

Status Checkpointer::or_retire(Lock& lock, const Status& status) {
  if (status) return {};
  const Unlocked unlocked(lock);
  devices_.fail(status.error().during("writing the index").message);
  return devices_.failure();
}

Status Checkpointer::run(Lock& lock, const SuperblockStore::Change& change) noexcept {
  if (devices_.failed()) return devices_.failure();
  // Before the commit, during which fast writers could use up all that is free.
  journal_.begin_rationing(lock);
  const OnLeaving end_rationing([&] { journal_.end_rationing(lock); });
  TRY(journal_.commit(lock));
  const JournalCursor replay_from = journal_.head(lock);
  const std::vector<Sector> changed = writer_.changed_leaves(lock);
  const auto ration_journal = [&](Sector reached) {
    const auto done = std::ranges::upper_bound(changed, reached) - changed.begin();
    journal_.raise_ration(lock,
                          static_cast<double>(done + 1) / static_cast<double>(changed.size() + 1));
  };
  TRY(write_leaves(lock, TreeWriter::Which::kAll, ration_journal));
  for (size_t device = 0; device < kMaxDevices; ++device) TRY(write_pages(lock, device));
  TRY(publish(lock, replay_from, change));
  env_.statistics.counters.add(CacheCounter::kCheckpoints);
  return {};
}

Status Checkpointer::write_leaves(Lock& lock, TreeWriter::Which which,
                                  const std::function<void(Sector)>& on_reaching) noexcept {
  for (Sector from; from < kWholeIndex.end;) {
    const Result<Sector> next = writer_.write_leaves(lock, from, which);
    TRY(next);
    from = *next;
    if (on_reaching) on_reaching(from);
    // Publishing frees the slots of replaced nodes, even if it frees none of the journal.
    const bool publishes_next = which == TreeWriter::Which::kAll && from == kWholeIndex.end;
    if (publishes_next) break;
    // The rest of the journal is for a checkpoint, which is then due.
    if (which == TreeWriter::Which::kOvergrown && !journal_.has_room(lock)) break;
    if (holds_too_many_slots(lock)) TRY(publish(lock, std::nullopt, {}));
    const Unlocked unlocked(lock);
    env_.runtime.release_free_memory(env_.settings.memory.get());
  }
  return {};
}

// Without `replay_from`, the journal still has all that the leaves and pages not yet written lack.
Status Checkpointer::publish(Lock& lock, std::optional<JournalCursor> replay_from,
                             const SuperblockStore::Change& change) {
  const Result<const Node*> root = writer_.write_interior(lock);
  TRY(root);
  TRY(write_manifest(lock, **root));
  if (env_.runtime.upholds(Rule::kCommitBeforeSuperblock)) TRY(journal_.commit(lock));

  const uint64_t committed = journal_.durable_sequence(lock);
  const NodePointer manifest = manifest_parts_.front();
  {
    const Unlocked unlocked(lock);
    TRY(superblocks_.update([&](Superblock& superblock) {
      superblock.checkpoint.manifest = manifest;
      superblock.checkpoint.committed = committed;
      if (replay_from) superblock.checkpoint.replay_from = *replay_from;
      if (change) change(superblock);
    }));
  }
  store_.release_retired(lock);
  if (replay_from) journal_.release_before(lock, *replay_from);
  return {};
}

void Checkpointer::set_patches(PageId page, std::vector<BucketUpdate> patches) {
  if (const auto old = patches_.extract(page)) patch_count_ -= old.mapped().size();
  patch_count_ += patches.size();
  if (!patches.empty()) patches_[page] = std::move(patches);
}

// False if the page has to be written.
bool Checkpointer::is_saved_by_patches(Lock& lock, size_t device, size_t page) {
  const NodePointer& stored = pages_[device][page];
  if (!store_.is_well_placed(lock, stored)) return false;
  if (!table_.page_changed(lock, device, page)) return true;
  if (stored.is_null()) return false;
  const size_t room = kMostPatches - std::min(kMostPatches, patch_count_);
  std::optional<std::vector<BucketUpdate>> patches = table_.save_patches(lock, device, page, room);
  if (patches) set_patches({device, page}, std::move(*patches));
  const Unlocked let_requests_in(lock);
  return patches.has_value();
}

Status Checkpointer::write_pages(Lock& lock, size_t device) {
  std::vector<NodePointer>& pages = pages_[device];
  for (; pages.size() > table_.page_count(device); pages.pop_back())
    store_.retire(lock, pages.back());
  pages.resize(table_.page_count(device));
  for (auto beyond = patches_.lower_bound({device, pages.size()});
       beyond != patches_.end() && beyond->first.first == device;) {
    set_patches(beyond++->first, {});
  }

  for (size_t page = 0; page < pages.size();) {
    NodeBatch batch;
    for (; page < pages.size() && batch.buffers.size() < kPagesPerBatch; ++page) {
      if (is_saved_by_patches(lock, device, page)) continue;
      Result<NodePointer> pointer = store_.allocate(lock, NodeKind::kBucketPage);
      TRY(pointer);
      store_.append(batch, *pointer, NodeKind::kBucketPage, table_.save_page(lock, device, page));
      set_patches({device, page}, {});
      store_.retire(lock, std::exchange(pages[page], *pointer));
      const Unlocked let_requests_in(lock);
    }
    {
      const Unlocked unlocked(lock);
      TRY(store_.write(batch));
    }
    if (page < pages.size() && holds_too_many_slots(lock)) TRY(publish(lock, std::nullopt, {}));
  }
  return {};
}

Status Checkpointer::write_manifest(Lock& lock, const Node& root) {
  Manifest manifest{root.pointer, root.level,         table_.clock(lock),
                    pages_,       volumes_.all(lock), unflushed_.marks(lock)};
  const ByteVector bytes = [&] {
    const Unlocked unlocked(lock);
    for (const auto& [page, patches] : patches_)
      manifest.bucket_patches.insert(manifest.bucket_patches.end(), patches.begin(), patches.end());
    return manifest.encode();
  }();
  const size_t per_part = node_capacity(env_.geometry) - NodePointer::kEncodedSize;
  std::vector<NodePointer> parts((bytes.size() + per_part - 1) / per_part);
  NodeBatch batch;
  NodePointer next;
  for (size_t part = parts.size(); part-- > 0;) {
    ByteVector payload;
    Encoder out(payload);
    next.encode(out);
    const ConstBytes rest = ConstBytes(bytes).subspan(part * per_part);
    out.bytes(rest.first(std::min(rest.size(), per_part)));
    Result<NodePointer> pointer = store_.allocate(lock, NodeKind::kManifest);
    TRY(pointer);
    store_.append(batch, *pointer, NodeKind::kManifest, payload);
    parts[part] = next = *pointer;
  }
  for (const NodePointer& old : std::exchange(manifest_parts_, parts)) store_.retire(lock, old);
  const Unlocked unlocked(lock);
  return store_.write(batch);
}

}  // namespace bcache
