// Reading ahead of a stream of hits. Every read here is also checked against the model.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kStreamBlocks = 2048;
// A stream that has come this far has asked for all up to block 768.
constexpr uint64_t kUnderWay = 520;

Hardware streaming_hardware() {
  return Hardware::with({.bucket_size = 512_KiB, .block_size = 4_KiB}, 64,
                        {.size = 4_KiB * kStreamBlocks});
}

Settings with_memory(ByteCount memory, Mode mode = Mode::kWriteback) {
  Settings settings = passive(mode);
  settings.memory = memory;
  return settings;
}

class ReadingAhead : public testing::Test {
 protected:
  // Leaves all of the volume dirty, and on the devices only.
  static void fill(Scene& scene, ByteCount memory = 64_MiB) {
    const Settings settings = with_memory(memory);
    ASSERT_SUCCEEDS(scene.start(settings));
    for (uint64_t i = 0; i < kStreamBlocks; i += 256)
      ASSERT_SUCCEEDS(scene.volume().write(block(i, 256)));
    ASSERT_SUCCEEDS(scene.stop());
    ASSERT_SUCCEEDS(scene.start(settings));
    ASSERT_SUCCEEDS(scene.volume().read(block(kStreamBlocks - 1)));  // Loads the index.
    scene.simulation().sleep(1min);
  }
  // Returns how many reads of the cache that took.
  static uint64_t stream(Scene& scene, uint64_t begin, uint64_t end, uint64_t each = 1) {
    const uint64_t before = scene.cache_disk().count(Op::kRead);
    for (; begin + each <= end; begin += each)
      EXPECT_SUCCEEDS(scene.volume().read(block(begin, each)));
    return scene.cache_disk().count(Op::kRead) - before;
  }
  static uint64_t counted(Scene& scene, DeviceCounter counter) {
    return scene.cache().report().devices[0].counters[counter];
  }

  Simulation simulation_{1};
};

TEST_F(ReadingAhead, AStreamTakesFewReadsAndReadsNothingTwice) {
  for (const uint64_t each : {1, 5, 32}) {
    Scene scene(simulation_, streaming_hardware());
    fill(scene);
    const uint64_t before = counted(scene, DeviceCounter::kRead);
    const uint64_t middle = kUnderWay / each * each;
    stream(scene, 0, middle, each);
    EXPECT_LE(stream(scene, middle, kStreamBlocks, each), 24) << each;
    EXPECT_LE(counted(scene, DeviceCounter::kRead) - before, (8_MiB + 16_KiB).value) << each;
  }
}

TEST_F(ReadingAhead, ASlowClientNeverWaitsForTheDevice) {
  Scene scene(simulation_, streaming_hardware());
  fill(scene);
  scene.cache_disk().inject([](const Operation& /*operation*/) { return Fault{.delay = 10ms}; });
  stream(scene, 0, 512, 32);
  for (uint64_t i = 512; i < kStreamBlocks; i += 32) {
    simulation_.sleep(25ms);
    const TimePoint began = simulation_.now();
    stream(scene, i, i + 32, 32);
    EXPECT_LT(simulation_.now() - began, 10ms) << i;
  }
}

TEST_F(ReadingAhead, RandomReadsAndShortRunsReadNoMoreThanTheyAsk) {
  Scene scene(simulation_, streaming_hardware());
  fill(scene);
  const uint64_t before = counted(scene, DeviceCounter::kRead);
  for (uint64_t i = 7; i > 0; --i) stream(scene, 128 * i, 128 * i + 1);
  stream(scene, 1024, 1024 + 256);
  simulation_.sleep(1s);
  EXPECT_EQ(counted(scene, DeviceCounter::kRead) - before, (4_KiB * (7 + 256)).value);
}

TEST_F(ReadingAhead, NeedsSpareMemory) {
  Scene scene(simulation_, streaming_hardware());
  fill(scene, 4_MiB);
  stream(scene, 0, kUnderWay);
  EXPECT_GE(stream(scene, kUnderWay, kUnderWay + 500), 500);
}

TEST_F(ReadingAhead, StreamsThatStopGiveTheirMemoryBack) {
  Scene scene(simulation_, streaming_hardware());
  fill(scene);
  stream(scene, 0, kUnderWay);
  simulation_.sleep(1s);
  EXPECT_GE(stream(scene, kUnderWay, kUnderWay + 100), 100);
  // Together these take more windows than there is memory for.
  for (int pass = 0; pass < 3; ++pass) {
    stream(scene, 0, 1024, 32);
    EXPECT_LE(stream(scene, 1024, kStreamBlocks, 32), 16);
  }
}

TEST_F(ReadingAhead, WhatIsOverwrittenMeanwhileIsNotServed) {
  Scene scene(simulation_, streaming_hardware());
  fill(scene);
  stream(scene, 0, kUnderWay);
  simulation_.sleep(20ms);
  ASSERT_SUCCEEDS(scene.volume().write(block(kUnderWay + 3)));
  ASSERT_SUCCEEDS(scene.volume().write(ByteRange::at(block(kUnderWay + 9).begin + 1_KiB, 512_B)));
  ASSERT_SUCCEEDS(scene.volume().zero(block(kUnderWay + 20, 2)));
  ASSERT_SUCCEEDS(scene.volume().write(block(638, 4)));
  EXPECT_LE(stream(scene, kUnderWay, 760), 10);  // The rest still comes from RAM.
}

TEST_F(ReadingAhead, DamageFailsOnlyTheReadThatMeetsIt) {
  Scene scene(simulation_, streaming_hardware());
  fill(scene);
  const ByteCount place = scene.locate(block(700).begin);
  ASSERT_SUCCEEDS(scene.stop());
  scene.cache_disk().flip_bit(place);
  ASSERT_SUCCEEDS(scene.start(with_memory(64_MiB)));
  stream(scene, 0, 700);
  EXPECT_EQ(errno_of(scene.volume().read(block(700))), EIO);
  stream(scene, 701, 1024);
}

TEST_F(ReadingAhead, RepairsAMirrorsBadCopy) {
  Hardware hardware = streaming_hardware();
  hardware.caches.push_back(hardware.caches[0]);
  Scene scene(simulation_, hardware);
  fill(scene);
  // Of two extents in a row, one is read from each device.
  for (const uint64_t number : {680, 712})
    scene.cache_disk().flip_bit(scene.locate(block(number).begin));
  ASSERT_SUCCEEDS(scene.stop());
  ASSERT_SUCCEEDS(scene.start(with_memory(64_MiB)));
  stream(scene, 0, kUnderWay);
  simulation_.sleep(100ms);
  EXPECT_EQ(scene.cache().report().counters[CacheCounter::kMovedBytes], (128_KiB).value);
  stream(scene, kUnderWay, 1024);
}

TEST_F(ReadingAhead, StreamsRaceWithWritesAndEviction) {
  Scene scene(simulation_, Hardware::with({.bucket_size = 128_KiB, .block_size = 4_KiB}, 72,
                                          {.size = 4_KiB * kStreamBlocks}));
  ASSERT_SUCCEEDS(scene.start(with_memory(64_MiB, Mode::kWritethrough)));
  ASSERT_SUCCEEDS(scene.volume().read_everything());
  scene.in_parallel(4, [&](uint64_t number) {
    Client client{.id = number + 1};
    Random random(number);
    for (uint64_t i = 0; i < 1000; ++i) {
      const uint64_t each = 4 << number;
      EXPECT_SUCCEEDS(number == 3
                          ? scene.volume().write(block(random.next() % (kStreamBlocks - 4), 4))
                          : scene.volume().read(client, block(i * each % kStreamBlocks, each)));
    }
  });
  EXPECT_EQ(counted(scene, DeviceCounter::kChecksumErrors), 0);
}

}  // namespace
}  // namespace bcache::sim
