// What bcache-warm fetches, when, and at whose cost.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

constexpr Duration kRoundTrip = 20ms;

class Preloading : public testing::Test {
 protected:
  // The cache has 16 MiB.
  void start(ByteCount disk_size, Replacement replacement = Replacement::kFrequency) {
    simulation_.stop_preempting();
    scene_.emplace(simulation_, Hardware::with({.bucket_size = 64_KiB, .node_size = 16_KiB}, 256,
                                               {.size = disk_size, .parallelism = 9}));
    scene_->backing_disk().set_latency(10us);
    scene_->backing_disk().set_distance(kRoundTrip / 2);
    settings_.memory = 4_MiB;
    settings_.replacement = replacement;
    ASSERT_SUCCEEDS(scene_->start(settings_));
  }
  void preload(const PreloadOrder& order) { scene_->volume().unchecked().preload(order); }
  // Reads of 4 KiB, too far apart to be fetched together, from the end of the disk backwards.
  std::shared_ptr<Profile> scattered(uint64_t count) {
    ProfileBuilder reads;
    for (uint64_t i = count; i > 0; --i) reads.add(block((i - 1) * 128));
    return std::make_shared<Profile>(reads.profile());
  }
  void await(FillState state) {
    for (int waits = 0; scene_->report().fill.state != state; ++waits) {
      ASSERT_LT(waits, 10000);
      simulation_.sleep(10ms);
      simulation_.note_progress();
    }
  }
  uint64_t fetched() { return scene_->count(VolumeCounter::kBackingReadBytes); }
  uint64_t evictions() { return scene_->cache().report().counters[CacheCounter::kEvictedBuckets]; }
  uint64_t misses_in(ByteRange range) {
    const uint64_t before = scene_->count(VolumeCounter::kMisses);
    for (; !range.empty(); range.begin += 64_KiB)
      EXPECT_SUCCEEDS(scene_->volume().read(range.first(64_KiB)));
    return scene_->count(VolumeCounter::kMisses) - before;
  }
  Duration time_to_read(ByteRange range) {
    const TimePoint began = simulation_.now();
    EXPECT_SUCCEEDS(scene_->volume().read(range));
    return simulation_.now() - began;
  }

  Simulation simulation_{1};
  std::optional<Scene> scene_;
  Settings settings_ = passive(Mode::kWritearound);
};

TEST_F(Preloading, AProfileIsFetchedInItsOrderOnAllConnectionsButOne) {
  start(64_MiB);
  preload({scattered(128)});
  simulation_.sleep(kRoundTrip * 4 + kRoundTrip / 2);
  EXPECT_EQ(scene_->report().profile_left, 4_KiB * (128 - 4 * 8));
  EXPECT_EQ(misses_in(block(127 * 128)) + misses_in(block(96 * 128)), 0U);
  EXPECT_EQ(misses_in(block(0)), 1U);
}

TEST_F(Preloading, AMissJoinsTheFetchThatCoversIt) {
  start(64_MiB);
  const uint64_t before = fetched();
  preload({scattered(8)});
  simulation_.sleep(kRoundTrip / 2);
  EXPECT_LT(time_to_read(block(128)), kRoundTrip * 3 / 4);
  EXPECT_EQ(fetched() - before, (4_KiB * 8).value);
}

TEST_F(Preloading, TheProfileGoesBeforeTheFilling) {
  start(12_MiB);
  const uint64_t before = fetched();
  preload({scattered(24), true});
  simulation_.sleep(kRoundTrip * 2 + kRoundTrip / 2);
  EXPECT_EQ(fetched() - before, (4_KiB * 24).value);
  await(FillState::kComplete);
  EXPECT_EQ(misses_in({0_B, 12_MiB}), 0U);
}

TEST_F(Preloading, AProfileThatNobodyReadsDisplacesNoHotData) {
  start(64_MiB);
  for (int pass = 0; pass < 3; ++pass) misses_in({56_MiB, 64_MiB});
  preload({std::make_shared<Profile>(Profile{{{Sector(), to_sectors(48_MiB)}}})});
  simulation_.sleep(2s);
  ASSERT_EQ(scene_->report().profile_left, 0_B);
  EXPECT_EQ(misses_in({56_MiB, 64_MiB}), 0U);
}

TEST_F(Preloading, TheFillingYieldsToMisses) {
  start(14_MiB);
  misses_in(block(3000));
  const uint64_t before = fetched();
  preload({.fills = true});
  for (uint64_t miss = 1; miss <= 16; ++miss) EXPECT_EQ(misses_in(block(3000 + miss)), 1U);
  EXPECT_LT(fetched() - before, (2_MiB).value);
  EXPECT_GT(fetched() - before, (512_KiB).value);
  await(FillState::kComplete);
}

TEST_F(Preloading, TheFillingResumesAfterAPowerCut) {
  start(12_MiB);
  preload({.fills = true});
  while (scene_->report().fill.left > 6_MiB) simulation_.sleep(1ms);
  ASSERT_SUCCEEDS(scene_->cache().commit());
  scene_->crash(Crash::kPowerCut);
  scene_->backing_disk().set_distance(kRoundTrip / 2);
  ASSERT_SUCCEEDS(scene_->start(settings_));
  const uint64_t before = fetched();
  preload({.fills = true});
  await(FillState::kComplete);
  EXPECT_LE(fetched() - before, (6_MiB).value);
  EXPECT_EQ(misses_in({0_B, 12_MiB}), 0U);
}

TEST_F(Preloading, ADiskIsNotCalledLocalFromTheMomentThatAPartLeaves) {
  start(4_MiB);
  preload({.fills = true});
  await(FillState::kComplete);
  ASSERT_SUCCEEDS(scene_->volume().write(block(7)));
  EXPECT_EQ(scene_->report().fill.left, 4_KiB);
  await(FillState::kComplete);
  EXPECT_EQ(misses_in(block(7)), 0U);
}

TEST_F(Preloading, NorAfterAnEviction) {
  settings_.mode = Mode::kWritethrough;
  start(8_MiB);
  preload({.fills = true});
  await(FillState::kComplete);
  // Each write leaves the rest of an older bucket in use.
  for (uint64_t writes = 0; evictions() == 0; ++writes) {
    ASSERT_LT(writes, 1000U);
    ASSERT_SUCCEEDS(scene_->volume().write(block(simulation_.chance().below(2040), 7)));
    simulation_.note_progress();
  }
  EXPECT_NE(scene_->report().fill.state, FillState::kComplete);
}

TEST_F(Preloading, APartThatCannotBeReadIsReportedAndTriedAgain) {
  start(4_MiB);
  scene_->backing_disk().inject([](const Operation& operation) {
    return Fault{.error =
                     operation.op == Op::kRead && operation.range.overlaps(block(300)) ? EIO : 0};
  });
  preload({.fills = true});
  simulation_.sleep(20s);
  EXPECT_NE(scene_->report().fill.error, "");
  EXPECT_LT(scene_->count(VolumeCounter::kBackingErrors), 10U);
  scene_->backing_disk().inject({});
  await(FillState::kComplete);
}

class FillingTooLargeADisk : public Preloading, public testing::WithParamInterface<Replacement> {};

TEST_P(FillingTooLargeADisk, EvictsNothingAndIsTheFirstToGo) {
  start(64_MiB, GetParam());
  misses_in({60_MiB, 64_MiB});
  preload({.fills = true});
  await(FillState::kNoRoom);
  simulation_.sleep(5s);
  EXPECT_TRUE(simulation_.logged("will not fit"));
  EXPECT_GT(scene_->cache().report().cached, 13_MiB);
  EXPECT_EQ(evictions(), 0U);

  misses_in({50_MiB, 56_MiB});
  EXPECT_EQ(misses_in({60_MiB, 64_MiB}) + misses_in({50_MiB, 56_MiB}), 0U);
}

INSTANTIATE_TEST_SUITE_P(Policies, FillingTooLargeADisk,
                         testing::Values(Replacement::kFrequency, Replacement::kLru,
                                         Replacement::kFifo));

}  // namespace
}  // namespace bcache::sim
