// What requests cost the cache's devices, in operations and in virtual time.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Settings roomy() {
  Settings settings = passive(Mode::kWriteback);
  settings.memory = 256_MiB;
  settings.journal_delay = Duration(1h);
  return settings;
}

Hardware usual_hardware() {
  return Hardware::with({.bucket_size = 512_KiB, .block_size = 4_KiB}, 128, {.size = 16_MiB});
}

void slow_down(Disk& disk, Duration delay) {
  disk.inject([delay](const Operation& /*operation*/) { return Fault{.delay = delay}; });
}

class DataPath : public testing::Test {
 protected:
  void SetUp() override { simulation_.stop_preempting(); }
  // The first write raises flags, which is not what is being counted.
  static void start(Scene& scene, const Settings& settings = roomy()) {
    ASSERT_SUCCEEDS(scene.start(settings));
    ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
    scene.simulation().sleep(1min);
  }
  static uint64_t written(Scene& scene, DeviceCounter purpose) {
    return scene.cache().report().devices[0].counters[purpose];
  }

  Simulation simulation_{1};
};

TEST_F(DataPath, LargeWritesReachTheDeviceOnceAndWithoutAFlush) {
  Scene scene(simulation_, usual_hardware());
  start(scene);
  const uint64_t flushes = scene.cache_disk().count(Op::kFlush);
  const uint64_t before = written(scene, DeviceCounter::kDataWritten);
  for (uint64_t i = 0; i < 4; ++i) ASSERT_SUCCEEDS(scene.volume().write(block(512 * i, 256)));
  EXPECT_GE(written(scene, DeviceCounter::kDataWritten) - before, (3_MiB).value);
  EXPECT_EQ(scene.cache_disk().count(Op::kFlush), flushes);

  ASSERT_SUCCEEDS(scene.volume().flush());
  EXPECT_EQ(written(scene, DeviceCounter::kDataWritten) - before, (4_MiB).value);
  EXPECT_EQ(scene.cache_disk().count(Op::kFlush), flushes + 1);
}

TEST_F(DataPath, AStreamIsFlushedSeldomAndUsesFewBuffers) {
  Scene scene(simulation_,
              Hardware::with({.bucket_size = 512_KiB, .block_size = 4_KiB}, 256, {.size = 48_MiB}));
  start(scene);
  const uint64_t flushes = scene.cache_disk().count(Op::kFlush);
  Client client;
  const ByteVector data((1_MiB).value, 1);
  for (uint64_t i = 0; i < 48; ++i)
    ASSERT_SUCCEEDS(scene.volume().unchecked().write(client, 1_MiB * i, data, false));
  EXPECT_EQ(scene.cache_disk().count(Op::kFlush), flushes);
  EXPECT_LT(size_of(scene.notes().ram().shared.begin()->second), 4_MiB);
}

TEST_F(DataPath, LargeWritesThatAFailedFlushHasSparedAreWrittenAgain) {
  Scene scene(simulation_, usual_hardware());
  start(scene);
  ASSERT_SUCCEEDS(scene.volume().write(block(256, 512)));
  scene.cache_disk().inject([has_failed = false](const Operation& operation) mutable {
    return Fault{operation.op == Op::kFlush && !std::exchange(has_failed, true) ? EIO : 0};
  });
  EXPECT_SUCCEEDS(scene.volume().flush());
  EXPECT_FALSE(scene.retired());
  scene.crash(Crash::kPowerCut, Survival::kNothing);
  ASSERT_SUCCEEDS(scene.start(roomy()));
  EXPECT_SUCCEEDS(scene.volume().read(block(256, 512)));
}

TEST_F(DataPath, AFlushInWritethroughWaitsOnlyForTheBackingAndAKillLeavesItsDataCached) {
  Scene scene(simulation_, usual_hardware());
  Settings settings = roomy();
  settings.mode = Mode::kWritethrough;
  start(scene, settings);
  const uint64_t flushes = scene.cache_disk().count(Op::kFlush);
  ASSERT_SUCCEEDS(scene.volume().write(block(1001), true));
  ASSERT_SUCCEEDS(scene.volume().write(block(1003)));
  ASSERT_SUCCEEDS(scene.volume().flush());
  EXPECT_EQ(scene.cache_disk().count(Op::kFlush), flushes);
  scene.crash(Crash::kKill);
  ASSERT_SUCCEEDS(scene.start(settings));
  ASSERT_SUCCEEDS(scene.volume().read(block(1003)));
  EXPECT_EQ(scene.count(VolumeCounter::kHits), 1U);
}

TEST_F(DataPath, AMirrorsDevicesWorkAtTheSameTime) {
  Hardware hardware = usual_hardware();
  hardware.caches.push_back(hardware.caches[0]);
  Scene scene(simulation_, hardware);
  start(scene);
  for (const size_t device : {0, 1}) slow_down(scene.cache_disk(device), 1s);
  const TimePoint began = simulation_.now();
  ASSERT_SUCCEEDS(scene.volume().write(block(9), true));
  EXPECT_LT(simulation_.now() - began, 3500ms);  // The data, the entry and the flush.
}

TEST_F(DataPath, ACheckpointWritesOnlyTheBucketsThatHaveChanged) {
  Scene scene(simulation_,
              Hardware::with({.bucket_size = 64_KiB, .block_size = 4_KiB}, 4000, {.size = 16_MiB}));
  start(scene);
  ASSERT_SUCCEEDS(scene.cache().collect_garbage());
  const uint64_t before = written(scene, DeviceCounter::kOtherWritten);
  ASSERT_SUCCEEDS(scene.volume().write(block(100, 64), true));
  ASSERT_SUCCEEDS(scene.cache().collect_garbage());
  EXPECT_LT(written(scene, DeviceCounter::kOtherWritten) - before, (64_KiB).value);

  const BucketCensus census = scene.cache().report().buckets;
  scene.crash(Crash::kPowerCut);
  ASSERT_SUCCEEDS(scene.start(roomy()));
  EXPECT_EQ(scene.cache().report().buckets.held_sectors, census.held_sectors);
}

TEST_F(DataPath, WritersThatOutrunACheckpointAreSlowedAndNotStopped) {
  constexpr uint64_t kKeys = 60'000;
  Scene scene(
      simulation_,
      Hardware::with(
          {.bucket_size = 64_KiB, .block_size = 512_B, .journal_size = 1_MiB, .node_size = 4_KiB},
          2000, {.size = 1_KiB * kKeys}));
  Settings settings = roomy();
  settings.memory = 16_MiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  Client client;
  const ByteVector data(kSectorSize.value, 1);
  const auto write = [&](uint64_t key) {
    return scene.volume().unchecked().write(client, 1_KiB * key, data, false);
  };
  for (uint64_t key = 0; key < scaled(kKeys); ++key) ASSERT_SUCCEEDS(write(key));
  ASSERT_SUCCEEDS(scene.cache().collect_garbage());

  scene.cache_disk().inject([](const Operation& operation) {
    return Fault{.delay = operation.op == Op::kFlush ? 10ms : 0ms};
  });
  const auto checkpoints = [&] {
    return scene.cache().report().counters[CacheCounter::kCheckpoints];
  };
  Duration longest{};
  for (const uint64_t last = checkpoints() + 3; checkpoints() < last;) {
    for (int i = 0; i < 1000; ++i) {
      const TimePoint began = simulation_.now();
      ASSERT_SUCCEEDS(write(simulation_.chance().below(scaled(kKeys))));
      longest = std::max(longest, simulation_.now() - began);
    }
  }
  EXPECT_LT(longest, 100ms);
}

// After a crash such a key would belong to no volume, until another disk's took the same number.
TEST(Rejoining, NoKeyIsTakenBeforeTheVolumeIsOnRecord) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  scene.backing_disk().inject([](const Operation& operation) {
    return Fault{.delay = operation.range == block(1) ? 50ms : 1s};
  });
  scene.in_parallel(3, [&](uint64_t thread) {
    simulation.sleep(10ms * thread);
    if (thread == 2) {
      Detachment& detachment = scene.volume().unchecked().detachment();
      ASSERT_SUCCEEDS(detachment.detach());
      ASSERT_SUCCEEDS(detachment.rejoin());
      return;
    }
    // The second waits for the first, and then fetches for itself while the volume rejoins.
    ASSERT_SUCCEEDS(scene.volume().read(block(1)));
    EXPECT_EQ(scene.cache().report().cached, 0_B);
  });
}

}  // namespace
}  // namespace bcache::sim
