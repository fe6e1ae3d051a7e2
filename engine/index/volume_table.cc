#include "engine/index/volume_table.h"

#include <fmt/core.h>

namespace bcache {

VolumeRecord* VolumeTable::find(const Lock& /*lock*/, VolumeId id) {
  const auto found = records_.find(id);
  return found == records_.end() ? nullptr : &found->second;
}

VolumeRecord* VolumeTable::find(const Lock& /*lock*/, const std::string& name) {
  for (auto& [id, record] : records_) {
    if (record.name == name) return &record;
  }
  return nullptr;
}

std::vector<VolumeRecord> VolumeTable::all(const Lock& /*lock*/) const {
  std::vector<VolumeRecord> records;
  records.reserve(records_.size());
  for (const auto& [id, record] : records_) records.push_back(record);
  return records;
}

size_t VolumeTable::count_dirty(const Lock& /*lock*/) {
  const auto is_dirty = [](const auto& item) { return item.second.dirty && !item.second.thin; };
  if (!dirty_volumes_) dirty_volumes_ = std::ranges::count_if(records_, is_dirty);
  return std::max<size_t>(*dirty_volumes_, 1);
}

bool VolumeTable::holds_only_copies(const Lock& /*lock*/) const {
  return std::any_of(records_.begin(), records_.end(),
                     [](const auto& item) { return item.second.dirty || item.second.thin; });
}

Result<VolumeId> VolumeTable::unused_id(const Lock& /*lock*/) const {
  for (VolumeId id; id.value < kMaxVolumes; ++id.value) {
    if (!records_.contains(id) && !withheld_.contains(id)) return id;
  }
  return Error{EMFILE, fmt::format("the cache has its limit of {} volumes, and none can make way: "
                                   "each is in use, dirty, pinned or thin. Detach or remove one",
                                   kMaxVolumes)};
}

void VolumeTable::put(const Lock& /*lock*/, VolumeRecord record) {
  const VolumeId id = record.id;
  records_[id] = std::move(record);
  dirty_volumes_.reset();
  withheld_.erase(id);
}

void VolumeTable::erase(const Lock& /*lock*/, VolumeId id, bool reusable) {
  records_.erase(id);
  dirty_volumes_.reset();
  if (reusable) {
    withheld_.erase(id);
  } else {
    withheld_.insert(id);
  }
}

Result<VolumeId> VolumeTable::begin_snapshot(const Lock& lock) {
  Result<VolumeId> id = unused_id(lock);
  TRY(id);
  withdraw(lock, *id);
  snapshots_[*id] = {};
  return id;
}

// Every slot is logged, since a replay may begin before records that the old samples left.
void VolumeTable::replace_samples(const Lock& lock, VolumeId id,
                                  const std::vector<Sample>& samples) {
  for (uint8_t slot = 0; slot < kSampleSlots; ++slot)
    update(lock, SampleUpdate{id, slot, slot < samples.size() ? samples[slot] : Sample()});
}

void VolumeTable::replace_stamp(const Lock& lock, VolumeId id, const Stamp& stamp,
                                const Lease& lease) {
  update(lock, StampUpdate{id, stamp});
  if (lease) update(lock, LeaseUpdate{id, lease});
}

void VolumeTable::restore(const Lock& lock, const SampleUpdate& change) {
  if (VolumeRecord* record = find(lock, change.volume))
    record->evidence.set(change.slot, change.sample);
}

void VolumeTable::restore(const Lock& lock, const StampUpdate& change) {
  if (VolumeRecord* record = find(lock, change.volume)) {
    record->evidence.stamp = change.stamp;
    record->evidence.lease = {};
  }
}

void VolumeTable::restore(const Lock& lock, const LeaseUpdate& change) {
  if (VolumeRecord* record = find(lock, change.volume)) record->evidence.lease = change.lease;
}

void VolumeTable::restore(const Lock& lock, const TracesUpdate& change) {
  if (VolumeRecord* record = find(lock, change.volume)) record->traces = change.traces;
}

void VolumeTable::restore(const Lock& lock, const RunsUpdate& change) {
  if (VolumeRecord* record = find(lock, change.volume)) {
    record->runs = change.runs;
    record->writers = change.writers;
  }
}

void VolumeTable::restore(const Lock& lock, const EpochUpdate& change) {
  if (VolumeRecord* record = find(lock, change.volume); record != nullptr && record->epochs)
    record->epochs->restore(change);
}

bool VolumeTable::doubt_parked(const Lock& /*lock*/) {
  bool has_any = false;
  for (auto& [id, record] : records_) {
    const bool has_validator = record.evidence.stamp.seal != 0 && !record.identity.has_times;
    if (!record.is_parked() || !record.backing_uuid.is_null() || has_validator) continue;
    record.identity.id.clear();
    record.evidence.lease = {};
    has_any = true;
  }
  return has_any;
}

void VolumeTable::lapse_evidence(const Lock& /*lock*/, const RangeSet& untouched) {
  for (auto& [id, record] : records_) {
    if (!untouched.contains(record.id.span())) record.evidence.lapse();
    if (record.epochs) record.epochs->may_be_overtaken = true;
  }
}

void VolumeTable::account(const Lock& lock, const Extent& extent, bool added) {
  const VolumeId id = VolumeId::at(extent.range.begin);
  const Sector length = extent.range.length();
  if (const auto kept = snapshots_.find(id); kept != snapshots_.end() && extent.has_data())
    kept->second = added ? kept->second + length : kept->second - std::min(kept->second, length);
  VolumeRecord* record = extent.dirty ? find(lock, id) : nullptr;
  if (record == nullptr) return;
  if (added ? !record->dirty : record->dirty <= length) dirty_volumes_.reset();
  record->dirty = added ? record->dirty + length : record->dirty - std::min(record->dirty, length);
  const auto listed = std::ranges::find(in_open_entry_, record->id);
  if (listed == in_open_entry_.end()) {
    in_open_entry_.push_back(record->id);
    journal_.expect(lock, kSmallRecordCost);
  } else if (std::cmp_less(listed - in_open_entry_.begin(), staged_)) {
    std::swap(*listed, in_open_entry_[--staged_]);
  }
}

void VolumeTable::contribute(const Lock& lock, Encoder& records) {
  staged_ = 0;
  contribute_to_stage(lock, records);
  in_open_entry_.clear();
  staged_ = 0;
}

void VolumeTable::contribute_to_stage(const Lock& lock, Encoder& records) {
  for (; staged_ < in_open_entry_.size(); ++staged_) {
    const VolumeId id = in_open_entry_[staged_];
    // One that has been erased has no keys left, but a crash before the checkpoint brings it back.
    const VolumeRecord* record = find(lock, id);
    encode_record(records, DirtyCount{id, record != nullptr ? record->dirty : Sector()});
  }
}

}  // namespace bcache
