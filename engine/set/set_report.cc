#include "engine/set/set_report.h"

namespace bcache {
namespace {

// A bucket that has just been used has the highest priority, and loses it with age.
std::vector<uint32_t> priority_quantiles(const Lock& lock, const Store& store) {
  constexpr uint32_t kHighestPriority = 32768;
  constexpr uint32_t kSampled = 1024;
  constexpr size_t kQuantiles = 10;
  const uint32_t first = store.env.geometry.first_bucket();
  std::vector<uint32_t> priorities;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    const uint32_t size = store.devices.present(device) ? store.buckets.size(device) : 0;
    // So that the scale spans a few times the cache's size in traffic.
    const uint32_t ticks_per_step = size / 1024 + 1;
    for (uint32_t index = first; index < size; index += size / kSampled + 1) {
      const Bucket& bucket = store.buckets.at(lock, BucketId::on(device, index));
      if (bucket.record.live == 0) continue;
      priorities.push_back(
          kHighestPriority -
          std::min(store.buckets.age(lock, bucket) / ticks_per_step, kHighestPriority));
    }
  }
  std::sort(priorities.begin(), priorities.end());
  std::vector<uint32_t> quantiles;
  for (size_t step = 0; step <= kQuantiles && !priorities.empty(); ++step) {
    quantiles.push_back(priorities[(priorities.size() - 1) * step / kQuantiles]);
  }
  return quantiles;
}

std::vector<DeviceReport> report_devices(Store& store, const Superblock& superblock) {
  std::vector<DeviceReport> reports;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    const Member& member = superblock.members[device];
    if (member.state == MemberState::kUnused) continue;
    const bool present = store.devices.present(device);
    reports.push_back({.path = present ? store.devices.device(device)->name() : "",
                       .uuid = member.uuid,
                       .state = !present ? DeviceState::kMissing
                                : member.state == MemberState::kRebuilding
                                    ? DeviceState::kRebuilding
                                    : DeviceState::kActive,
                       .was_active = member.state == MemberState::kActive,
                       .buckets = member.buckets,
                       .counters = store.devices.counters(device).snapshot()});
  }
  return reports;
}

}  // namespace

CacheReport report_cache(Recovery& recovery, VolumeCatalog& catalog, VolumeRoster& roster) {
  Store& store = recovery.store();
  const Superblock superblock = store.superblocks.get();
  CacheReport report{.uuid = superblock.uuid,
                     .label = superblock.label,
                     .format_version = superblock.version,
                     .geometry = superblock.geometry,
                     .stopped_cleanly = !recovery.assembly().superblock.in_use,
                     .retirement = store.devices.failed() ? store.devices.failure().message : "",
                     .was_retired = recovery.was_retired(),
                     .is_outdated = recovery.is_outdated(),
                     .has_just_given_up = superblock.has_just_given_up,
                     .counters = store.env.statistics.counters.snapshot(),
                     .devices = report_devices(store, superblock)};
  for (size_t i = 0; i < report.histograms.items.size(); ++i) {
    report.histograms.items[i] = store.env.statistics.histograms.items[i].snapshot();
  }

  Lock lock(store.env.metadata);
  const TreeShape shape = store.tree.shape(lock);
  report.buckets = store.census(lock);
  report.unused = store.allocator.unused_space(lock);
  report.cached = to_bytes(report.buckets.live);
  report.priority_quantiles = priority_quantiles(lock, store);
  report.index = {shape.depth,     shape.nodes,      shape.keys,
                  shape.key_bytes, shape.root_bytes, store.tree.memory()};
  report.journal_entries = store.journal.enabled(lock) ? store.journal.entries(lock) : 0;
  report.journal_used = store.journal.used(lock);
  std::map<std::string, VolumeReport> volumes;
  std::map<uint16_t, std::string> names;
  store.volumes.for_each(lock, [&](const VolumeRecord& record) {
    if (record.is_parked()) return void(++report.parked_volumes);
    volumes[record.name] = report_record(record);
    names[record.id.value] = record.name;
  });
  lock.unlock();

  for (const std::string& name : roster.names())
    roster.visit(name, [&](const Volume& volume) { volumes[name] = volume.report(); });
  for (auto& [name, volume] : volumes) {
    if (!volume.attached) catalog.describe(volume);
  }
  for (const auto& [id, name] : names) {
    if (volumes[name].warning.empty() && store.unflushed.has_loss(Lock(store.env.metadata), {id}))
      volumes[name].warning =
          "unflushed writes may be lost, as the next flush of a client will report";
  }
  for (const auto& [id, profile] : store.curve.profiles()) {
    if (names.contains(id)) volumes[names[id]].reuse = profile;
  }
  for (auto& [name, volume] : volumes) report.volumes.push_back(std::move(volume));
  return report;
}

}  // namespace bcache
