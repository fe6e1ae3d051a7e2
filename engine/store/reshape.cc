#include "engine/store/reshape.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/store/formatter.h"

namespace bcache {
namespace {

constexpr int kSettlingRounds = 4;
constexpr Duration kPatienceWithWrites = std::chrono::seconds(15);
constexpr Duration kWritesInterval = std::chrono::milliseconds(10);

// Whether any of the device's buckets from `first` on is as `test` says.
template <typename Test>
bool any_bucket(Store& store, size_t device, uint32_t first, const Test& test) {
  const Lock lock(store.env.metadata);
  for (uint32_t index = std::max(first, store.env.geometry.first_bucket());
       index < store.buckets.size(device); ++index) {
    if (test(store.buckets.at(lock, BucketId::on(device, index)))) return true;
  }
  return false;
}

Status close_buckets(Store& store) {
  Lock lock(store.env.metadata);
  store.writer.close_all(lock);
  return store.journal.commit(lock);
}

// A write holds its buckets until its keys are in the index, and may wait for a checkpoint first.
void wait_for_writes(Store& store, size_t device, uint32_t first) {
  Runtime& runtime = store.env.runtime;
  const TimePoint last = runtime.now() + kPatienceWithWrites;
  const auto is_being_written = [](const Bucket& bucket) { return bucket.holds != 0; };
  while (runtime.now() < last && any_bucket(store, device, first, is_being_written))
    sleep_for(runtime, kWritesInterval);
}

void resize_table(Store& store, size_t device, uint32_t buckets) {
  const std::lock_guard no_tree_writer(store.checkpointer.gate());
  const Lock lock(store.env.metadata);
  store.buckets.resize(lock, device, buckets);
  store.journal.allow_for_buckets(lock, buckets);
}

// Removes every trace of a device that is not present, so that another can have its place.
Status forget_device(Store& store, size_t device) {
  TRY(store.superblocks.record_dropped_devices());
  store.allocator.take_stock(Lock(store.env.metadata), device, 0);
  for (int round = 0; round < kSettlingRounds; ++round) {
    if (round > 0) wait_for_writes(store, device, 0);
    TRY(close_buckets(store));
    TRY(store.collector.collect());
    if (any_bucket(store, device, 0,
                   [](const Bucket& bucket) { return bucket.holds != 0 || bucket.metadata; }))
      continue;
    resize_table(store, device, 0);
    return store.checkpointer.checkpoint();
  }
  return Error{EBUSY, "writes to the old device are still under way: try again"};
}

// Whether the buckets of `device` that cannot be evicted would fit into `buckets`, with those from
// `packed_from` on packed tight.
Status check_room(Store& store, size_t device, uint32_t buckets, uint32_t packed_from) {
  const Geometry& geometry = store.env.geometry;
  const Lock lock(store.env.metadata);
  uint64_t needed = store.buckets.census(lock, device).metadata + 1;
  Sector packed;
  for (uint32_t index = geometry.first_bucket(); index < store.buckets.size(device); ++index) {
    const BucketRecord& record = store.buckets.at(lock, BucketId::on(device, index)).record;
    if (index >= packed_from) packed += Sector(record.dirty) + Sector(record.pinned);
    if (index < packed_from && record.is_held()) ++needed;
  }
  needed += packed.round_up(geometry.bucket_sectors()) / geometry.bucket_sectors();
  const uint64_t limit = Allocator::hold_limit(buckets - geometry.first_bucket());
  if (needed <= limit + (packed_from == 0 ? 2 : 0)) return {};
  return Error{
      ENOSPC,
      fmt::format(
          "{} is too small: dirty, pinned and thin data and the index take {}, and may take {} of "
          "it. Drain the cache first, or choose a larger size",
          human_size(geometry.bucket_size * buckets), human_size(geometry.bucket_size * needed),
          human_size(geometry.bucket_size * limit))};
}

Status rebuild(Store& store, size_t device, const Member& member, const Progress& progress) {
  TRY(store.superblocks.update([&](Superblock& next) {
    next.members[device] = member;
    next.members[device].state = MemberState::kRebuilding;
  }));
  TRY(close_buckets(store));
  TRY(store.collector.evacuate(kMaxDevices - 1 - device, 0, progress));
  TRY(store.collector.collect());
  TRY(store.checkpointer.checkpoint([&](Superblock& next) {
    if (store.devices.present(device)) next.members[device].state = MemberState::kActive;
  }));
  if (!store.devices.present(device)) return Error{EIO, "the new device failed"};
  store.devices.set_complete(device, true);
  return {};
}

Status grow(Store& store, size_t device, uint32_t buckets) {
  resize_table(store, device, buckets);
  TRY(store.checkpointer.checkpoint(
      [&](Superblock& next) { next.members[device].buckets = buckets; }));
  store.allocator.take_stock(Lock(store.env.metadata), device);
  return {};
}

void set_limit(Store& store, size_t device, uint32_t limit) {
  const Lock lock(store.env.metadata);
  store.allocator.take_stock(lock, device, limit);
  store.nodes.set_limit(lock, device, limit);
}

Status empty_the_end(Store& store, size_t device, uint32_t buckets, const Progress& progress) {
  const auto in_use = [](const Bucket& bucket) {
    return bucket.record.is_held() || bucket.holds != 0 || bucket.metadata;
  };
  for (int round = 0; round < kSettlingRounds; ++round) {
    if (round > 0) wait_for_writes(store, device, buckets);
    TRY(close_buckets(store));
    TRY(store.collector.evacuate(device, buckets, progress));
    const bool had_data = any_bucket(store, device, buckets, [](const Bucket& bucket) {
      return bucket.record.is_held() || bucket.holds != 0;
    });
    // This drops the clean keys that point there, and moves the nodes.
    TRY(store.collector.collect());
    if (!had_data && !any_bucket(store, device, buckets, in_use)) return {};
  }
  return Error{EIO, "some data at the cache's end cannot be moved; " +
                        advise("check", store.devices.subject()) + " looks for damage"};
}

Status shrink(Store& store, size_t device, uint32_t buckets, const Progress& progress) {
  // If it would fit packed tight, pack it.
  TRY(check_room(store, device, buckets, 0));
  if (!check_room(store, device, buckets, buckets)) {
    TRY(store.collector.evacuate(device, 0, progress));
    TRY(check_room(store, device, buckets, buckets));
  }
  set_limit(store, device, buckets);
  Status status = empty_the_end(store, device, buckets, progress);
  if (status) {
    status = store.checkpointer.checkpoint(
        [&](Superblock& next) { next.members[device].buckets = buckets; });
  }
  if (status) resize_table(store, device, buckets);
  set_limit(store, device, BucketId::kIndexLimit);
  return status;
}

}  // namespace

Status add_mirror(Store& store, Device& device, const Progress& progress) {
  if (store.devices.present_count() == kMaxDevices) {
    return Error{EEXIST, "the cache has two devices already: remove one first"};
  }
  const size_t index = store.devices.present(0) ? 1 : 0;
  const Geometry& geometry = store.env.geometry;
  if (const Status fits = geometry.check_new_size(device.size() / geometry.bucket_size); !fits)
    return fits.error().during(printable(device.name()));
  const Result<Member> member = plan_member(store.env.runtime, device, store.env.geometry);
  TRY(member);
  TRY(check_room(store, kMaxDevices - 1 - index, member->buckets, 0));
  TRY(forget_device(store, index));
  TRY(wipe_superblocks(device));
  TRY(blank_header_and_journal(device, store.env.geometry));

  resize_table(store, index, member->buckets);
  const bool was_mirror = store.is_mirror.exchange(true);
  {
    const std::lock_guard no_tree_writer(store.checkpointer.gate());
    const Lock lock(store.env.metadata);
    store.allocator.take_stock(lock, index);
    store.devices.admit(index, device);
  }
  Status rebuilt = rebuild(store, index, *member, progress);
  if (rebuilt) return {};
  // The first error says more than any that follows from it.
  store.devices.drop(index);
  (was_mirror ? store.superblocks.record_dropped_devices() : remove_mirror(store, index)).ignore();
  return rebuilt;
}

Status remove_mirror(Store& store, size_t device) {
  if (!store.is_mirror) return Error{EINVAL, "the cache is not a mirror"};
  const bool was_present = store.devices.present(device);
  if (was_present && !store.devices.drop_if_redundant(device)) {
    return Error{EINVAL, "that is the only device which has all the data"};
  }
  TRY(store.superblocks.update([&](Superblock& next) { next.members[device] = {}; }));
  store.is_mirror = false;
  // On its own it would pass for a degraded mirror, with data that is out of date.
  Status wiped = was_present ? wipe_superblocks(*store.devices.device(device)) : Status();
  TRY(forget_device(store, device));
  return wiped;
}

Status resize_device(Store& store, size_t device, ByteCount size, const Progress& progress) {
  const uint64_t buckets = size / store.env.geometry.bucket_size;
  const uint32_t now = store.superblocks.get().members[device].buckets;
  if (buckets == now) return {};
  TRY(store.env.geometry.check_new_size(buckets));
  if (const Device& whole = *store.devices.device(device); size > whole.size()) {
    return Error{EINVAL, fmt::format("{} has only {}: enlarge it first", printable(whole.name()),
                                     human_size(whole.size()))};
  }
  return buckets > now ? grow(store, device, static_cast<uint32_t>(buckets))
                       : shrink(store, device, static_cast<uint32_t>(buckets), progress);
}

}  // namespace bcache
