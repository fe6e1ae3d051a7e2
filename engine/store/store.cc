#include "engine/store/store.h"

#include "engine/store/cache_room.h"

namespace bcache {
namespace {

ByteCount total_size(const Superblock& superblock) {
  ByteCount total;
  for (const Member& member : superblock.members) {
    total += superblock.geometry.bucket_size * member.buckets;
  }
  return total;
}

}  // namespace

Store::Store(Runtime& runtime, const Settings& settings, const Superblock& superblock,
             const CacheDevices::Members& members, std::function<void()> on_change)
    : env{runtime, settings, superblock.geometry, superblock.checksum_seed()},
      devices(runtime, settings, members, std::move(on_change)),
      superblocks(runtime, devices, superblock),
      journal(env, devices, superblocks),
      buckets(env, devices, journal),
      allocator(env, devices, journal, buckets),
      writer(env, devices, journal, buckets, allocator),
      appraiser(env, buckets, total_size(superblock)),
      nodes(env, devices, buckets, allocator),
      tree(env, nodes, [this] { checkpointer.job().wake(); }),
      volumes(journal),
      unflushed(env, journal),
      blind(env, devices, journal, buckets, tree, volumes, [this] { collector.job().wake(); }),
      map(env, devices, journal, buckets, allocator, writer, appraiser, tree, volumes, unflushed,
          blind),
      reader(env, devices, buckets, writer, [this] { return spare_memory(); }),
      checkpointer(env, devices, superblocks, journal, buckets, nodes, tree, volumes, unflushed,
                   blind),
      mover(env, map, reader, volumes),
      collector(env, devices, buckets, allocator, writer, nodes, tree, volumes, blind, map,
                checkpointer, mover, appraiser),
      curve([this] { return survey_room(*this); }),
      is_mirror(superblock.is_mirror()) {
  allocator.set_helpers([this] { collector.job().wake(); },
                        [this](const Lock& lock) { writer.close_all(lock); });
  const Lock lock(env.metadata);
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (devices.present(device)) buckets.resize(lock, device, superblock.members[device].buckets);
  }
}

ByteCount Store::spare_memory() const {
  const ByteCount budget = env.settings.memory.get();
  // Freed, but not yet given back to the kernel.
  const ByteCount idle = std::min(budget / 4, kIdleBufferMemory) + budget / 8;
  return budget - std::min(budget, tree.memory() + writer.memory_limit() + appraiser.memory() +
                                       ByteCount(profile_memory + buffers.in_use) + idle);
}

void Store::start_jobs() {
  env.dispatcher.start();
  for (Job* job : jobs()) job->start();
}

void Store::stop_jobs() {
  for (Job* job : jobs()) job->stop();
}

bool Store::step_jobs() {
  const std::array rests = {journal.step(), allocator.step(), checkpointer.step(),
                            collector.step()};
  return std::find(rests.begin(), rests.end(), kAgain) != rests.end();
}

BucketCensus Store::census(const Lock& lock) const {
  BucketCensus sum;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (devices.present(device)) sum += buckets.census(lock, device);
  }
  return sum;
}

ByteCount Store::capacity(const Lock& lock) const {
  uint64_t fewest = UINT32_MAX;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (devices.present(device)) fewest = std::min(fewest, buckets.census(lock, device).total());
  }
  return env.geometry.bucket_size * fewest;
}

}  // namespace bcache
