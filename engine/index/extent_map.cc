#include "engine/index/extent_map.h"

#include <memory_resource>

namespace bcache {
namespace {

Error no_room() { return {ENOSPC, "the cache has no room for this data"}; }

bool erase(Extent& extent) {
  extent = Extent::erasure(extent.range);
  return true;
}

}  // namespace

ExtentMap::ExtentMap(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table,
                     Allocator& allocator, DataWriter& writer, Appraiser& appraiser, BTree& tree,
                     VolumeTable& volumes, UnflushedWrites& unflushed, BlindWrites& blind)
    : env_(env),
      devices_(devices),
      journal_(journal),
      table_(table),
      allocator_(allocator),
      writer_(writer),
      appraiser_(appraiser),
      tree_(tree),
      volumes_(volumes),
      unflushed_(unflushed),
      transactions_(env, devices, journal, table, tree, volumes, blind),
      retention_(env, table, tree, volumes, transactions_),
      stranded_(journal) {}

template <typename Heap>
Result<Sector> ExtentMap::lookup(SectorRange range, std::vector<Extent, Heap>& out,
                                 Lookup options) {
  Lock lock(env_.metadata);
  if (options.sighting != nullptr) *options.sighting = {table_.evictions(), false};
  size_t found = 0;
  while (!range.empty()) {
    if (options.dirty_only) {
      const Result<Sector> next = tree_.seek_dirty(lock, range);
      if (!next) return found != 0 ? range.begin : next;
      if ((range.begin = *next) == range.end) break;
    }
    const Result<Node*> node = tree_.load_leaf(lock, range.begin);
    // A caller that can take a part gets what lies before the damage.
    if (!node) return found != 0 && options.dirty_only ? Result<Sector>(range.begin) : node.error();
    const SectorRange part = range.intersect((*node)->range);
    const bool whole = (*node)->leaf->visit(part, [&](Extent& extent) {
      if (!extent.has_content() || (options.dirty_only && !extent.dirty)) return true;
      if (options.epoch != 0 && extent.dirty && extent.epoch != options.epoch) return true;
      // Dirty data is never merely absent: without a pointer, it is unreadable.
      if (!table_.keep_live_pointers(extent) && !extent.dirty) return true;
      if (options.least_age != 0 && !extent.pointers.empty() &&
          table_.age(lock, table_.at(lock, extent.pointers[0].bucket)) < options.least_age) {
        return true;
      }
      if (options.client_request) appraiser_.note_hit(lock, extent, options.client_request);
      for (const Pointer& pointer : extent.pointers) {
        if (options.sighting != nullptr && table_.at(lock, pointer.bucket).holds != 0)
          options.sighting->may_be_buffered = true;
      }
      out.push_back(extent);
      return ++found < options.limit;
    });
    if (!whole) return out.back().range.end;
    range.begin = part.end;
    if (!range.empty()) const Unlocked let_requests_in(lock);
  }
  return range.end;
}
template Result<Sector> ExtentMap::lookup(SectorRange, std::vector<Extent>&, Lookup);
template Result<Sector> ExtentMap::lookup(SectorRange, std::pmr::vector<Extent>&, Lookup);

Result<ExtentMap::Review> ExtentMap::review(Lock& lock, SectorRange range, Vacancies& vacancies) {
  const Result<Node*> node = tree_.load_leaf(lock, range.begin);
  TRY(node);
  range = range.intersect((*node)->range);
  std::vector<SectorRange> gaps;
  Sector next = range.begin;
  size_t keys = 0;
  (*node)->leaf->visit(range, [&](Extent& extent) {
    if (extent.has_content() && (table_.keep_live_pointers(extent) || extent.dirty)) {
      if (extent.range.begin != next) gaps.push_back({next, extent.range.begin});
      next = extent.range.end;
    }
    if (++keys == kKeysPerStep) range.end = extent.range.end;
    return keys < kKeysPerStep;
  });
  gaps.push_back({next, range.end});

  Review found{.reached = range.end};
  vacancies.set(lock, range, false);
  for (const SectorRange gap : gaps) {
    vacancies.set(lock, gap, true);
    found.vacant += gap.length();
  }
  return found;
}

// Without `failures`, the key is dirty.
Status ExtentMap::admit(const Lock& lock, SectorRange range, std::optional<uint64_t> failures) {
  const VolumeId volume = VolumeId::at(range.begin);
  if (!volumes_.admits_keys(lock, volume)) return no_room();
  if (!failures)
    return dirty_forbidden_ && !volumes_.is_snapshot(lock, volume) ? no_room() : Status();
  if (*failures != unflushed_.failures(lock, volume)) {
    return Error{ECANCELED, "a flush of the backing failed meanwhile"};
  }
  unflushed_.mark_if_unflushed(lock, range);
  return {};
}

Status ExtentMap::write(SectorRange range, ConstBytes data, const Origin& origin,
                        std::optional<uint64_t> failures, EpochShare* epoch) {
  INVARIANT(to_bytes(range.length()) <= kAtomicWrite + kSectorSize);
  const ChecksummedData checksummed(env_.data_seed(), range, data);
  Lock lock(env_.metadata);
  TRY(store_and_insert(lock, checksummed, origin, failures, epoch));
  writer_.write_ahead(lock);
  return {};
}

Status ExtentMap::store_and_insert(Lock& lock, const ChecksummedData& data, const Origin& origin,
                                   std::optional<uint64_t> failures, EpochShare* epoch) {
  const SectorRange range = data.range;
  const VolumeRecord* volume = volumes_.find(lock, VolumeId::at(range.begin));
  if (volume == nullptr && (failures || !volumes_.is_snapshot(lock, VolumeId::at(range.begin))))
    return no_room();
  const DataKind if_dirty = volume == nullptr ? DataKind::kSnapshot
                            : volume->thin    ? DataKind::kThin
                                              : DataKind::kDirty;
  const DataKind kind = !failures                                      ? if_dirty
                        : volume->pins.overlaps(range)                 ? DataKind::kPinned
                        : origin.cause == Origin::Cause::kFilling      ? DataKind::kFilled
                        : appraiser_.has_returned(lock, range, origin) ? DataKind::kCarried
                                                                       : DataKind::kClean;

  const bool is_large = !failures && volume != nullptr && size_of(data.bytes) >= kLargeWrite;

  for (;;) {
    const uint64_t first_entry = journal_.open_sequence(lock);
    StoredData stored(table_, lock);
    TRY(writer_.store(lock, {kind, origin.client, Reserve::kData, is_large}, data, stored));
    if (epoch != nullptr) TRY(retention_.retain(lock, range, *epoch));
    TRY(transactions_.begin(lock, range, !failures && epoch == nullptr));
    // A device may have joined meanwhile.
    const auto lacks_a_copy = [&](Extent extent) { return !keep_copies(extent, !failures); };
    if (std::any_of(stored.extents().begin(), stored.extents().end(), lacks_a_copy)) continue;
    TRY(admit(lock, range, failures));
    if (is_large || (!failures && first_entry != journal_.open_sequence(lock)))
      stranded_.add(lock, range);
    for (Extent extent : stored.extents()) {
      extent.dirty = !failures;
      extent.epoch = epoch != nullptr ? epoch->tag : 0;
      keep_copies(extent, extent.dirty);
      appraiser_.note_stored(lock, extent, origin, kind);
      transactions_.apply_with_pins(lock, extent);
    }
    return {};
  }
}

// Strips pointers to a device that has gone. False if too few are left.
bool ExtentMap::keep_copies(Extent& extent, bool dirty) const {
  return table_.keep_live_pointers(extent) &&
         (!dirty || extent.pointers.size() >= devices_.present_count());
}

Status ExtentMap::write_dirty(SectorRange range, ConstBytes data, uint64_t client,
                              EpochShare* epoch) {
  return write(range, data, {Origin::Cause::kWrite, range, client}, std::nullopt, epoch);
}

Status ExtentMap::write_clean(SectorRange range, ConstBytes data, const Origin& origin,
                              uint64_t failures) {
  // A write holds its buckets while it waits for a checkpoint, which may need to evict some.
  const Sector longest = to_sectors(std::min(kAtomicWrite, env_.geometry.bucket_size));
  for (SectorRange rest = range; !rest.empty();) {
    const SectorRange part = rest.first(longest);
    TRY(write(part, slice(data, range, part), origin, failures));
    rest.begin = part.end;
  }
  return {};
}

bool ExtentMap::has_room_for_clean_zero(const Lock& lock) const {
  // They take no bucket, so nothing else would stop them from filling the cache with nodes.
  for (size_t device = 0; device < kMaxDevices; ++device) {
    const BucketCensus& census = table_.census(lock, device);
    if (census.metadata > std::max<uint64_t>(census.total() / 8, 4)) return false;
  }
  return true;
}

Status ExtentMap::write_zero(SectorRange range, ExtentKind kind, std::optional<uint64_t> failures,
                             EpochShare* epoch) {
  Lock lock(env_.metadata);
  Sector retained = epoch != nullptr ? range.begin : range.end;
  while (!range.empty()) {
    const bool is_short = to_bytes(range.length()) <= kAtomicWrite + kSectorSize;
    while (retained < (is_short ? range.end : range.begin + Sector(1))) {
      const Result<Sector> reached = retention_.retain_some(lock, {retained, range.end}, *epoch);
      TRY(reached);
      retained = *reached;
    }
    TRY(transactions_.begin(lock, is_short ? range : range.first(Sector(1))));
    SectorRange part{range.begin, retained};
    if (!is_short) {
      const Node& node = **tree_.find_leaf(lock, range.begin);
      part = part.intersect(node.range);
      size_t displaced = 0;
      node.leaf->visit(part, [&](const Extent& extent) {
        if (++displaced == kKeysPerStep) part.end = extent.range.end;
        return displaced < kKeysPerStep;
      });
    }
    const bool is_snapshots = volumes_.is_snapshot(lock, VolumeId::at(part.begin));
    if (failures ? !has_room_for_clean_zero(lock)
                 : allocator_.room_to_hold(lock) < 0 && !is_snapshots)
      return no_room();
    TRY(admit(lock, part, failures));
    transactions_.apply(lock, {.range = part,
                               .kind = kind,
                               .dirty = !failures,
                               .epoch = epoch != nullptr ? epoch->tag : EpochTag()});
    range.begin = part.end;
    if (!range.empty()) const Unlocked let_requests_in(lock);
  }
  return {};
}

Status ExtentMap::write_dirty_zero(SectorRange range, ExtentKind kind, EpochShare* epoch) {
  return write_zero(range, kind, std::nullopt, epoch);
}

Status ExtentMap::write_clean_zero(SectorRange range, ExtentKind kind, uint64_t failures) {
  return write_zero(range, kind, failures);
}

Status ExtentMap::move(const Extent& old, ConstBytes data, DataKind kind) {
  const ChecksummedData checksummed(env_.data_seed(), old.range, data);
  Lock lock(env_.metadata);
  StoredData stored(table_, lock);
  const bool frees_held_space = kind != DataKind::kCarried;
  TRY(writer_.store(lock, {kind, 0, frees_held_space ? Reserve::kGc : Reserve::kData}, checksummed,
                    stored));
  for (Extent copy : stored.extents()) {
    if (table_.keep_live_pointers(copy)) appraiser_.note_moved(lock, copy);
    const auto repoint = [&](const Lock& /*lock*/, Extent& current) {
      if (!current.is_part_of(old) || (current.dirty && !old.dirty)) return false;
      if (!keep_copies(copy, current.dirty)) return false;
      Extent moved = copy.clipped(current.range);
      moved.dirty = current.dirty;
      moved.epoch = current.epoch;
      current = moved;
      return true;
    };
    TRY(edit(lock, copy.range, repoint, false));
  }
  writer_.write_ahead(lock);
  return {};
}

Result<uint64_t> ExtentMap::edit(Lock& lock, SectorRange range, const Change& change,
                                 bool dirty_only) {
  uint64_t last_removal = 0;
  std::vector<Extent> changed;
  while (!range.empty()) {
    if (dirty_only) {
      const Result<Sector> next = tree_.seek_dirty(lock, range);
      TRY(next);
      if ((range.begin = *next) == range.end) break;
    }
    TRY(transactions_.begin(lock, range.first(Sector(1))));
    const Node& node = **tree_.find_leaf(lock, range.begin);
    SectorRange part = range.intersect(node.range);
    ByteCount bytes;
    changed.clear();
    node.leaf->visit(part, [&](Extent& extent) {
      if (extent.kind == ExtentKind::kErased || (dirty_only && !extent.dirty)) return true;
      if (!table_.keep_live_pointers(extent) && !extent.dirty) return true;
      if (!change(lock, extent) || (extent.has_data() && extent.pointers.empty())) return true;
      // Pins may cut data into several keys.
      bytes += ByteCount(extent.encoded_size() + 1) * (extent.has_data() ? 2 : 1);
      changed.push_back(extent);
      if (bytes >= kBytesPerStep) part.end = extent.range.end;
      return bytes < kBytesPerStep;
    });
    for (const Extent& extent : changed) transactions_.apply_with_pins(lock, extent);
    last_removal = std::max(last_removal, node.leaf->last_removal);
    range.begin = part.end;
    if (!range.empty()) const Unlocked let_requests_in(lock);
  }
  return last_removal;
}

Status ExtentMap::edit(SectorRange range, const Change& change, bool dirty_only) {
  Lock lock(env_.metadata);
  return edit(lock, range, change, dirty_only).status();
}

Status ExtentMap::erase_clean(SectorRange range) {
  return edit(range,
              [](const Lock& /*lock*/, Extent& extent) { return !extent.dirty && erase(extent); });
}

Status ExtentMap::erase_dirty(SectorRange range) {
  return edit(
      range, [](const Lock& /*lock*/, Extent& extent) { return erase(extent); }, true);
}

Status ExtentMap::erase_if_unchanged(const Extent& extent) {
  return edit(extent.range, [&](const Lock& /*lock*/, Extent& current) {
    return !current.dirty && current.is_part_of(extent) && erase(current);
  });
}

Result<bool> ExtentMap::prepare_backing_write(SectorRange range) {
  Lock lock(env_.metadata);
  bool has_dirty = false;
  const auto erase_if_clean = [&](const Lock& /*lock*/, Extent& extent) {
    has_dirty |= extent.dirty;
    return !extent.dirty && erase(extent);
  };
  const Result<uint64_t> last_removal = edit(lock, range, erase_if_clean, false);
  TRY(last_removal);
  // A key that is gone from memory may not be gone from the disk: one that an earlier request
  // displaced, whose bucket has just been reclaimed, or whose device has just been dropped.
  if (journal_.enabled(lock) && env_.runtime.upholds(Rule::kCommitBeforeBackingWrite)) {
    TRY(journal_.commit_through(lock, std::max(*last_removal, table_.last_eviction(lock))));
  }
  return has_dirty;
}

Status ExtentMap::make_durable(SectorRange range) {
  Lock lock(env_.metadata);
  uint64_t sequence = table_.last_eviction(lock);
  while (!range.empty()) {
    const Result<Node*> node = tree_.find_leaf(lock, range.begin);
    TRY(node);
    if ((*node)->leaf) sequence = std::max(sequence, (*node)->leaf->last_change);
    range.begin = (*node)->range.end;
  }
  return journal_.commit_through(lock, sequence);
}

bool ExtentMap::has_uncommitted_change(SectorRange range) {
  return transactions_.has_uncommitted_change(Lock(env_.metadata), range);
}

bool ExtentMap::has_stranded_write(SectorRange range) {
  return stranded_.overlap(Lock(env_.metadata), range);
}

SectorRange ExtentMap::first_dirty_node(SectorRange range) {
  const Lock lock(env_.metadata);
  const Node* node = tree_.first_maybe_dirty(lock, range);
  return node != nullptr ? range.intersect(node->range) : SectorRange{range.end, range.end};
}

bool ExtentMap::may_turn_dirty(const Lock& lock, const Extent& extent) const {
  const bool has_every_copy = extent.pointers.size() == devices_.present_count();
  return !dirty_forbidden_ && allocator_.room_to_hold(lock) > 0 &&
         volumes_.admits_keys(lock, VolumeId::at(extent.range.begin)) &&
         (extent.reads_zero() || has_every_copy);
}

Status ExtentMap::forbid_dirty(bool forbid) {
  const Lock lock(env_.metadata);
  if (forbid && volumes_.holds_only_copies(lock)) {
    return Error{EBUSY, "the cache holds dirty data or a thin volume"};
  }
  dirty_forbidden_ = forbid;
  return {};
}

}  // namespace bcache
