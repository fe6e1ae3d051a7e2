#include "engine/index/transactions.h"

namespace bcache {

bool Transactions::has_room(const Lock& lock) const {
  return journal_.has_room(lock) &&
         tree_.unwritten_memory(lock) <= unwritten_key_budget(env_.settings) * 2;
}

Status Transactions::wait_for_room(Lock& lock) {
  while (!devices_.failed() && !has_room(lock)) TRY(journal_.reclaim(lock));
  return devices_.failed() ? Status(devices_.failure()) : Status();
}

Status Transactions::begin(Lock& lock, SectorRange range, bool may_be_blind) {
  journal_.keep_to_ration(lock);
  tree_.trim_memory(lock);
  if (tree_.unwritten_memory(lock) > unwritten_key_budget(env_.settings)) {
    journal_.request_checkpoint();
  }
  do {
    TRY(wait_for_room(lock));
    if (may_be_blind && blind_.is_worthwhile(lock, range)) break;
    TRY(tree_.load_range(lock, range));
  } while (!has_room(lock) || devices_.failed());
  return {};
}

Result<Node*> Transactions::settled_leaf(Lock& lock, Sector position) {
  Result<Node*> leaf = tree_.load_leaf(lock, position);
  if (!leaf || blind_.is_settled(lock, **leaf)) return leaf;
  TRY(begin(lock, SectorRange::at(position, Sector(1))));
  Node& loaded = tree_.deepest_in_memory(lock, position);
  blind_.settle(lock, loaded);
  return &loaded;
}

void Transactions::apply(Lock& lock, const Extent& extent) {
  const uint64_t sequence = journal_.open_sequence(lock);
  const auto is_clean_zero = [](const Extent& key) { return key.reads_zero() && !key.dirty; };
  const auto note_dirty_change = [&](SectorRange range) {
    if (volumes_.is_snapshot(lock, VolumeId::at(range.begin))) return;  // It need not last.
    dirty_changes_.add(lock, range);
    journal_.needs_staging(lock);
  };
  if (extent.dirty) note_dirty_change(extent.range);
  if (is_clean_zero(extent)) ++clean_zeroes_made_;
  for (SectorRange rest = extent.range; !rest.empty();) {
    Node& node = **tree_.find_leaf(lock, rest.begin);
    const SectorRange part = rest.intersect(node.range);
    const bool is_blind = !node.is_loaded();
    INVARIANT(!is_blind || extent.dirty);
    is_blind ? blind_.hide(lock, node, part) : blind_.settle(lock, node);
    bool displaces = is_blind;
    node.visit(part, [&](const Extent& old) {
      table_.remove_key(lock, old);
      volumes_.remove_key(lock, old);
      if (old.dirty && !extent.dirty) note_dirty_change(old.range);
      if (is_clean_zero(old) && old.range == extent.range) ++clean_zeroes_made_;
      displaces |= old.kind != ExtentKind::kErased;
      return true;
    });
    tree_.insert(lock, node, extent.clipped(part));
    node.leaf->last_change = sequence;
    if (displaces) node.leaf->last_removal = sequence;
    rest.begin = part.end;
  }
  table_.add_key(lock, extent);
  volumes_.add_key(lock, extent);
  tell_watchers(lock, extent);
  journal_.append(lock, extent);
}

void Transactions::tell_watchers(const Lock& lock, const Extent& extent) {
  const VolumeId id = VolumeId::at(extent.range.begin);
  const auto [first, last] = watchers_.equal_range(id.value);
  if (first == last) return;
  // Clients cannot read what an epoch's layer holds.
  const VolumeRecord* volume = volumes_.find(lock, id);
  if (volume != nullptr && volume->epochs && layer_at(extent.range.begin) != 0) return;
  for (auto watcher = first; watcher != last; ++watcher)
    watcher->second->set(lock, extent.range, !extent.has_content());
}

void Transactions::apply_with_pins(Lock& lock, Extent extent) {
  extent.pinned = false;
  const VolumeRecord* volume = volumes_.find(lock, VolumeId::at(extent.range.begin));
  if (extent.has_data() && volume != nullptr && volume->pins.overlaps(extent.range)) {
    for (const SectorRange pin : volume->pins.within(extent.range)) {
      if (pin.begin > extent.range.begin) apply(lock, extent.clipped({Sector(0), pin.begin}));
      Extent pinned = extent.clipped(pin);
      pinned.pinned = true;
      apply(lock, pinned);
      if (pin.end == extent.range.end) return;
      extent.clip({pin.end, kWholeIndex.end});
    }
  }
  apply(lock, extent);
}

void Transactions::watch(const Lock& /*lock*/, VolumeId volume, Vacancies& vacancies) {
  watchers_.emplace(volume.value, &vacancies);
}

void Transactions::stop_watching(const Lock& /*lock*/, const Vacancies& vacancies) {
  std::erase_if(watchers_, [&](const auto& watcher) { return watcher.second == &vacancies; });
}

}  // namespace bcache
