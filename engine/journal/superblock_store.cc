#include "engine/journal/superblock_store.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {

static_assert(CacheDevices::kCapacity == kMaxDevices);

Result<Superblock> read_superblock(Device& device, std::vector<std::string>& damage) {
  const std::string name = printable(device.name());
  const AlignedBuffer area(kSuperblockArea);
  std::optional<Superblock> best;
  Error problem;
  for (const ByteCount offset : kSuperblockOffsets) {
    const Status read = offset + kSuperblockArea <= device.size()
                            ? device.read_at(offset, area.bytes())
                            : Error{kDamaged, "the device is truncated"};
    Result<Superblock> copy = read ? Superblock::decode(area.bytes()) : read.error();
    if (copy) {
      if (!best || copy->sequence > best->sequence) best = std::move(*copy);
      continue;
    }
    if (read && copy.error().code == ENOTSUP) return copy.error().during(name);
    problem = copy.error().during(fmt::format("{}: superblock at {}", name, human_size(offset)));
    damage.push_back(problem.message);
  }
  if (!best) return problem;
  return *best;
}

Superblock SuperblockStore::get() const {
  const Lock lock(mutex_);
  return current_;
}

Status SuperblockStore::update(const Change& change) {
  TRY(write(change, false));
  return record_dropped_devices();
}

Status SuperblockStore::announce_dirty() {
  if (dirty_announced_) return {};
  if (!get().may_hold_dirty) TRY(update([](Superblock& next) { next.may_hold_dirty = true; }));
  dirty_announced_ = true;
  return {};
}

Status SuperblockStore::update_failed_cache(const Change& change) { return write(change, true); }

Status SuperblockStore::record_dropped_devices() {
  return omits_a_drop() ? write([](Superblock&) {}, false) : Status();
}

bool SuperblockStore::omits_a_drop() const {
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (in_service_[device] && !devices_.present(device)) return true;
  }
  return false;
}

Status SuperblockStore::write(const Change& change, bool cache_failed) {
  const std::lock_guard turn(writing_);
  const Superblock before = get();
  Superblock next = before;
  change(next);
  // A failed attempt may have left its number on a device.
  next.sequence += ++attempts_;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    Member& member = next.members[device];
    if (member.is_in_service() && !devices_.present(device)) member.state = MemberState::kMissing;
  }

  next.version = kFormatVersion;

  std::array<AlignedBuffer, kMaxDevices> areas;
  for (const ByteCount offset : kSuperblockOffsets) {
    std::vector<MemberWrite> writes;
    for (uint8_t device = 0; device < kMaxDevices; ++device) {
      if (!next.members[device].is_in_service()) continue;
      next.member_index = device;
      areas[device] = next.encode();
      writes.push_back({device, {offset, areas[device].bytes()}});
    }
    if (cache_failed) {
      TRY(devices_.write_last_words(writes));
    } else {
      TRY(runtime_.upholds(Rule::kFlushSuperblock) ? devices_.write_durably(writes)
                                                   : devices_.write(writes));
    }
  }
  attempts_ = 0;
  if (observer_) observer_(before, next);
  const Lock lock(mutex_);
  adopt(std::move(next));
  return {};
}

void SuperblockStore::adopt(Superblock durable) {
  current_ = std::move(durable);
  for (size_t device = 0; device < kMaxDevices; ++device)
    in_service_[device] = current_.members[device].is_in_service();
}

}  // namespace bcache
