#include "tests/crash/plan.h"

#include <bit>

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

BackingInfo draw_backing(Random& random, ByteCount about) {
  BackingInfo backing;
  backing.size = about - random.pick({0_B, 0_B, 512_B, 1536_B, 300_B, 4000_B});
  backing.minimum_block = random.pick({1_B, 1_B, 512_B, 512_B, 4_KiB});
  backing.preferred_block = random.pick({0_B, 0_B, 4_KiB, 16_KiB});
  backing.maximum_block = random.pick({32_MiB, 32_MiB, 64_KiB, 16_KiB});
  backing.can_trim = !random.one_in(8);
  backing.can_report_holes = !random.one_in(4);
  backing.parallelism = random.pick({1U, 2U, 4U});
  return backing;
}

GeometryRequest draw_geometry(Random& random, Shape shape) {
  GeometryRequest geometry{.bucket_size = random.pick({16_KiB, 16_KiB, 16_KiB, 32_KiB}),
                           .block_size = random.pick({512_B, 512_B, 4_KiB}),
                           .node_size = random.pick({4_KiB, 4_KiB, 4_KiB, 8_KiB}),
                           .generation_bits = random.pick<uint8_t>({2, 3, 3, 16})};
  if (shape == Shape::kSmallNodes) geometry.block_size = geometry.node_size = 512_B;
  if (shape == Shape::kManyBuckets) geometry.bucket_size = 16_KiB;
  if (shape == Shape::kLargeBuckets) {
    geometry.bucket_size = random.pick({512_KiB, 512_KiB, 1_MiB});
    geometry.node_size = 16_KiB;
  }
  return geometry;
}

Hardware draw_hardware(Random& random, Shape shape, ByteCount volume_size, uint64_t buckets) {
  const GeometryRequest geometry = draw_geometry(random, shape);
  const bool two_volumes = random.one_in(6);
  if (two_volumes) volume_size = volume_size / 2;
  Hardware hardware = Hardware::with(geometry, buckets, draw_backing(random, volume_size));
  if (two_volumes) hardware.backings.push_back(draw_backing(random, volume_size));
  DeviceShape& cache = hardware.caches.front();
  cache.alignment = cache.block_size = random.pick({512_B, geometry.block_size});
  if (random.one_in(6)) hardware.caches.push_back(DeviceShape(cache));
  if (random.one_in(8)) hardware.thin_size = volume_size / 4;
  hardware.labelled = random.one_in(5);
  hardware.kind = random.pick({DiskKind::kRemote, DiskKind::kDevice, DiskKind::kFile});
  hardware.may_hang = random.one_in(3);
  using enum ThreadModel;
  hardware.plugin = {
      random.pick({kParallel, kParallel, kOneCallPerConnection, kOneCall, kOneConnection}),
      hardware.kind == DiskKind::kRemote, !random.one_in(3), !random.one_in(3)};
  // nbdkit gives such a plugin one client at a time.
  if (two_volumes && hardware.plugin.model == kOneConnection) hardware.plugin.model = kOneCall;
  return hardware;
}

// Leaving some kinds of request out of each run takes it to states that an even mix never reaches.
EnumArray<Action, uint64_t> draw_weights(Random& random) {
  EnumArray<Action, uint64_t> weights;
  const auto some = [&](uint64_t usual) { return usual * random.pick<uint64_t>({0, 1, 1, 4}); };
  weights[Action::kWrite] = random.pick<uint64_t>({200, 400, 800});
  weights[Action::kRead] = random.pick<uint64_t>({50, 300, 600});
  weights[Action::kZero] = some(15);
  weights[Action::kTrim] = some(10);
  weights[Action::kFlush] = some(40);
  weights[Action::kBlockStatus] = some(20);
  weights[Action::kPrefetch] = some(8);
  weights[Action::kDrain] = some(3);
  weights[Action::kPin] = some(2);
  weights[Action::kUnpin] = some(2);
  weights[Action::kInvalidate] = some(3);
  weights[Action::kDetach] = random.one_in(4) ? 4 : 0;
  weights[Action::kCollectGarbage] = some(2);
  weights[Action::kReconfigure] = some(6);
  weights[Action::kResize] = random.one_in(4) ? 10 : 0;
  weights[Action::kChangeMirror] = some(8);
  weights[Action::kIdle] = some(5);
  return weights;
}

Plan draw_plan(uint64_t seed, ByteCount volume_size, uint64_t fewest_buckets,
               Shape shape = Shape::kTiny) {
  Random random(~seed);
  Plan plan{.seed = seed, .shape = shape};
  plan.hardware =
      draw_hardware(random, shape, volume_size, random.between(fewest_buckets, fewest_buckets * 2));
  plan.clients = random.pick<uint64_t>({1, 2, 4, 8});
  plan.weights = draw_weights(random);
  plan.usual_length = random.pick({1_KiB, 4_KiB, 16_KiB});
  plan.hot_odds = random.pick<uint64_t>({2, 2, 8});
  plan.fua_odds = random.pick<uint64_t>({0, 4, 32});
  plan.thread_refusal_odds = random.pick<uint64_t>({0, 0, 0, 0, 0, 0, 2, 20});
  plan.hardware.has_stale_status = seed % 3 == 1;
  plan.hardware.has_id = seed % 13 > 2;
  if (seed % 17 == 5) plan.hardware.shared_memory = Random(seed).below(128_KiB);
  if (seed % 11 < 3) plan.add_journals();
  if (seed % 19 < 5) plan.weights[Action::kSnapshot] = 25;
  if (seed % 29 < 6 && plan.hardware.kind != DiskKind::kFile) plan.add_growth();
  return plan;
}

void set_faults(Plan& plan, Faults faults) {
  plan.faults = faults;
  if (!plan.has(Faults::kSilence)) return;
  plan.hardware.may_hang = true;
  plan.backing_timeout = Random(plan.seed).pick<Duration>({20ms, 200ms});
}

Faults draw_several_faults(Random& random) {
  constexpr uint64_t kAllKinds = 31;
  for (;;) {
    const uint64_t kinds = random.between(1, kAllKinds);
    if (!std::has_single_bit(kinds)) return static_cast<Faults>(kinds);
  }
}

}  // namespace

void Plan::add_journals() {
  hardware.labelled = false;
  hardware.reserved = Random(seed + 3).pick({64_KiB, 64_KiB, 100_KiB, 256_KiB, 1_MiB});
  for (BackingInfo& backing : hardware.backings)
    backing.size = backing.size.round_down(backing.minimum_block);
}

void Plan::add_growth() {
  if (hardware.kind == DiskKind::kFile) hardware.kind = DiskKind::kDevice;
  hardware.plugin.has_cheap_siblings = hardware.plugin.is_multi_conn;
  hardware.backings[0].size =
      hardware.backings[0].size.round_down(hardware.backings[0].minimum_block);
  weights[Action::kGrow] = 20;
}

Plan Plan::brief(uint64_t seed) {
  Plan plan = draw_plan(seed, 256_KiB, 20);
  plan.requests = 40;
  plan.cut_odds = 1;
  return plan;
}

Plan Plan::lengthy(uint64_t seed) {
  Plan plan = draw_plan(seed, Random(seed).pick({512_KiB, 1_MiB, 1536_KiB}), 24);
  plan.lives = 4;
  plan.requests = 1500;
  plan.cut_odds = 100;
  return plan;
}

Plan Plan::faulty(uint64_t seed, Faults faults) {
  Plan plan = draw_plan(seed, 512_KiB, 20);
  plan.requests = 300;
  plan.cut_odds = 50;
  set_faults(plan, faults);
  plan.fault_odds = Random(seed).pick<uint64_t>({15, 60, 250});
  return plan;
}

Plan Plan::wandering(uint64_t seed) {
  Plan plan = faulty(seed, Faults::kBackingErrors | Faults::kOtherDisks);
  plan.hardware.kind = DiskKind::kRemote;
  plan.hardware.plugin.can_be_lost = true;
  plan.weights[Action::kDetach] = 0;  // A volume that is detached keeps no evidence.
  return plan;
}

Plan Plan::mixed(uint64_t seed) {
  Random random(seed + 2);
  Plan plan = faulty(seed, draw_several_faults(random));
  // Or the cache would seldom stay in service for long.
  plan.fault_odds *= 2;
  return plan;
}

Plan Plan::shaped(uint64_t seed, Shape shape) {
  Random random(seed + 2);
  const uint64_t fewest_buckets = shape == Shape::kManyBuckets  ? 256
                                  : shape == Shape::kSmallNodes ? 48
                                                                : 20;
  Plan plan = draw_plan(seed, shape == Shape::kSmallNodes ? 512_KiB : 1_MiB, fewest_buckets, shape);
  plan.requests = 600;
  plan.cut_odds = 150;
  if (shape == Shape::kSmallNodes) plan.usual_length = 1_KiB;  // For many keys.
  if (shape == Shape::kManyBuckets) plan.clients = 8;          // Each has a bucket of its own.
  if (shape == Shape::kLargeBuckets) plan.usual_length = random.pick({16_KiB, 64_KiB});
  if (random.one_in(3)) set_faults(plan, draw_several_faults(random));
  plan.fault_odds = 500;
  return plan;
}

Plan Plan::any(uint64_t seed) {
  switch (seed % 16) {
    case 0:
    case 1:
      return brief(seed);
    case 2:
      return lengthy(seed);
    case 3:
      return faulty(seed, Faults::kDelays);
    case 4:
    case 5:
      return faulty(seed, Faults::kCacheErrors);
    case 6:
      return faulty(seed, Faults::kBackingErrors);
    case 7:
      return wandering(seed);
    case 8:
    case 9:
      return faulty(seed, Faults::kCorruption);
    case 10:
      return shaped(seed, Shape::kSmallNodes);
    case 11:
      return shaped(seed, Shape::kManyBuckets);
    case 12:
      return shaped(seed, Shape::kLargeBuckets);
    case 13:
      return faulty(seed,
                    seed % 32 < 16 ? Faults::kSilence : Faults::kSilence | Faults::kBackingErrors);
    default:
      return mixed(seed);
  }
}

Settings draw_settings(Random& random, std::optional<Mode> mode) {
  Settings settings;
  settings.mode = mode.value_or(
      random.pick({Mode::kWriteback, Mode::kWriteback, Mode::kWriteback, Mode::kWriteback,
                   Mode::kWritethrough, Mode::kWritethrough, Mode::kWritearound, Mode::kNone}));
  settings.write_only = random.one_in(10);
  settings.durability = random.one_in(6) ? Durability::kWrite : Durability::kFlush;
  settings.journal_delay = random.pick<Duration>({1ms, 10ms, 100ms});
  settings.memory = random.pick({4_KiB, 64_KiB, 64_KiB, 256_KiB, 4_MiB});
  settings.replacement = random.pick(
      {Replacement::kFrequency, Replacement::kLru, Replacement::kFifo, Replacement::kRandom});
  settings.sequential_cutoff = random.pick({kAutoSize, 0_B, 0_B, 12_KiB});
  settings.sequential_merge = !random.one_in(4);
  settings.sequential_average = random.one_in(2);
  settings.congested_read = random.pick<Duration>({0s, 0s, 2ms, 100us});
  settings.congested_write = random.pick<Duration>({0s, 0s, 20ms, 100us});
  settings.readahead = random.pick({kAutoSize, 0_B, kAutoSize, 16_KiB});
  settings.writeback_percent = random.pick({0U, 0U, 10U, 40U});
  settings.writeback_delay = random.pick<Duration>({0s, 0s, 10ms, 30s});
  settings.writeback_rate = random.pick({0_B, 0_B, 0_B, 8_MiB});
  settings.writeback_running = !random.one_in(8);
  settings.writeback_threads = random.pick({0U, 1U, 3U});
  settings.writeback_max_age = random.pick<Duration>({0s, 50ms, 10min});
  settings.backing_block = random.pick({0_B, 0_B, 0_B, 8_KiB});
  settings.discard = random.one_in(3);
  settings.freelist_percent = random.pick({0U, 0U, 20U});
  settings.error_limit = random.pick({1U, 8U, 8U, 1000U});
  return settings;
}

}  // namespace bcache::sim
