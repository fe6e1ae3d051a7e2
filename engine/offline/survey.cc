#include "engine/offline/survey.h"

#include "engine/base/checksum.h"

namespace bcache {

Result<std::unique_ptr<Survey>> Survey::open(Runtime& runtime, NoteStore& notes,
                                             const std::vector<Device*>& devices,
                                             OutdatedHalf outdated_half) {
  std::unique_ptr<Survey> survey(new Survey());
  survey->settings_.error_limit = UINT32_MAX;
  survey->settings_.replacement = Replacement::kLru;
  auto recovery = Recovery::open(runtime, notes, devices, survey->settings_,
                                 {.outdated_half = outdated_half, .tolerate_loss = true});
  TRY(recovery);
  survey->recovery_ = std::move(*recovery);
  return survey;
}

Status Survey::for_each_leaf(SectorRange range, const LeafVisitor& visit) {
  Lock lock(store().env.metadata);
  while (!range.empty()) {
    const Result<Node*> loaded = store().tree.load_leaf(lock, range.begin);
    TRY(loaded);
    const NodePin leaf(**loaded);
    store().blind.settle(lock, *leaf);
    const SectorRange part = range.intersect(leaf->range);
    std::vector<Extent> keys;
    // Under a node that is gone, only what the journal still says is known.
    RangeSet unknown;
    for (const SectorRange gone : recovery_->unreadable_nodes().within(part)) unknown.add(gone);
    leaf->leaf->visit(part, [&](const Extent& key) {
      if (key.kind != ExtentKind::kErased) keys.push_back(key);
      unknown.remove(key.range);
      return true;
    });
    lost_.add(unknown);
    range.begin = part.end;
    const Unlocked unlocked(lock);
    TRY(visit(*leaf, keys));
  }
  return {};
}

Copies<Pointer> Survey::candidates(const Extent& extent) {
  const BucketTable& table = store().buckets;
  const bool any_will_do = extent.dirty && recovery_->doubts_buckets();
  Copies<Pointer> copies = extent.pointers;
  copies.keep_if([&](const Pointer& copy) {
    return any_will_do ? table.contains(copy.bucket) : table.is_live(copy);
  });
  return copies;
}

std::vector<SectorRange> Survey::read_copy(const Extent& extent, const Pointer& copy, Bytes out) {
  Store& store = this->store();
  const ByteRange stored =
      ByteRange::at(copy.offset(store.env.geometry), to_bytes(Sector(extent.stored)));
  const ByteRange aligned = stored.widen_to(store.devices.alignment());
  const AlignedBuffer buffer(aligned.length());
  Device& device = *store.devices.device(copy.bucket.device());
  const bool read_whole = static_cast<bool>(device.read_at(aligned.begin, buffer.bytes()));

  std::vector<SectorRange> bad;
  ByteCount at = stored.begin;
  for (const Extent& chunk : extent.split_into_chunks()) {
    const ByteRange place = ByteRange::at(at, to_bytes(Sector(chunk.stored)));
    const ByteRange blocks = place.widen_to(store.devices.alignment());
    const Bytes bytes = slice(buffer.bytes(), aligned, place);
    const bool was_read =
        read_whole || device.read_at(blocks.begin, slice(buffer.bytes(), aligned, blocks));
    recovery_->complete_last_commit(copy.bucket.device(), place, bytes);
    if (was_read && crc32c(store.env.data_seed(), bytes) == chunk.checksums[0]) {
      copy_bytes(slice(out, extent.range, chunk.range),
                 slice(bytes, to_bytes(Sector(chunk.skip)), to_bytes(chunk.range.length())));
    } else {
      bad.push_back(chunk.range);
    }
    at = place.end;
  }
  return bad;
}

std::vector<LostRange> Survey::lost_ranges() {
  std::vector<LostRange> ranges;
  store().volumes.for_each(Lock(store().env.metadata), [&](const VolumeRecord& volume) {
    const Sector base = volume.id.span().begin;
    for (const SectorRange believed : recovery_->believed_dirty().within(volume.sectors())) {
      for (const SectorRange lost : lost_.within(believed)) {
        ranges.push_back(
            {volume.name,
             {to_bytes(lost.begin - base), std::min(to_bytes(lost.end - base), volume.size)}});
      }
    }
  });
  return ranges;
}

bool Survey::has_unlocated_loss() const {
  return recovery_->lacks_history() && recovery_->assembly().superblock.may_hold_dirty;
}

}  // namespace bcache
