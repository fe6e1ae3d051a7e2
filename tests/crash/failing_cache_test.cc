// Errors of the cache device, and its retirement.
#include "engine/offline/check.h"
#include "tests/crash/failing_device.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;
using FailingCache = FailingDevice;

TEST_F(FailingCache, IsRetiredAtTheErrorLimitAndNotBefore) {
  start_with_clean_and_dirty_data();
  for (uint64_t errors = 0; errors < Settings().error_limit.get(); ++errors) {
    EXPECT_FALSE(scene_.retired());
    fail_next(scene_.cache_disk(), Op::kWrite, 1, {ENOSPC});
    ASSERT_SUCCEEDS(volume().write(block(40 + errors), true));
  }
  EXPECT_TRUE(scene_.retired());
  EXPECT_TRUE(simulation_.logged("error-limit (8) was reached"));
  expect_all_data_after_a_power_cut();
}

TEST_F(FailingCache, ErrorsThatAreFarApartDecay) {
  Settings settings = passive(Mode::kWriteback);
  settings.error_halflife = 10;
  start_with_clean_and_dirty_data(settings);
  const auto fail_once_in = [&](int requests) {
    for (int errors = 0; errors < 30; ++errors) {
      fail_next(scene_.cache_disk(), Op::kWrite, 1);
      for (int i = 0; i < requests; ++i) ASSERT_SUCCEEDS(volume().write(block(40), i == 0));
    }
  };
  fail_once_in(10);
  EXPECT_FALSE(scene_.retired());
  fail_once_in(1);
  EXPECT_TRUE(scene_.retired());
}

TEST_F(FailingCache, ACommitWhoseFlushDroppedItIsWrittenAgain) {
  start_with_clean_and_dirty_data();
  ASSERT_SUCCEEDS(volume().write(block(40, 8)));
  fail_next(scene_.cache_disk(), Op::kFlush, 3, {EIO, Effect::kLose});
  ASSERT_SUCCEEDS(volume().flush());
  EXPECT_FALSE(scene_.retired());
  expect_all_data_after_a_power_cut();
}

TEST_F(FailingCache, AFlushThatFailsWithoutAJournalRetiresItSinceNothingWouldBeWrittenAgain) {
  Settings settings = passive(Mode::kWritethrough);
  settings.durability = Durability::kNone;
  ASSERT_SUCCEEDS(scene_.start(settings));
  for (uint64_t i = 0; i < 16; ++i) {
    ASSERT_SUCCEEDS(volume().write(block(i * 2)));
    simulation_.sleep(1s);
  }
  ASSERT_TRUE(scene_.cache_disk().medium().has_unflushed());
  scene_.cache_disk().cut_power(Survival::kNothing);
  fail_next(scene_.cache_disk(), Op::kFlush, 1);
  ASSERT_SUCCEEDS(scene_.stop());
  EXPECT_TRUE(simulation_.logged("retiring the cache: with durability=none"));

  const auto report = check_cache(simulation_, scene_.notes(), scene_.devices());
  ASSERT_SUCCEEDS(report.status());
  EXPECT_EQ(report->problems, std::vector<std::string>());
}

TEST_F(FailingCache, WritesGoToTheBackingOnceTheDirtyDataIsOut) {
  start_with_clean_and_dirty_data();
  scene_.cache_disk().fail(Op::kWrite);
  ASSERT_SUCCEEDS(volume().write(block(40), true));
  EXPECT_TRUE(scene_.retired());
  EXPECT_EQ(scene_.report().state, VolumeState::kNoCache);
  EXPECT_SUCCEEDS(volume().write(block(18), true));
  EXPECT_SUCCEEDS(volume().read_everything());
  EXPECT_SUCCEEDS(volume().drain());
}

TEST_F(FailingCache, StaleDataStaysGoneThoughTheRetirementCouldNotBeWrittenToIt) {
  start_with_clean_and_dirty_data();
  scene_.cache_disk().fail(Op::kWrite);
  // Too little for the sample that a start takes to be sure of noticing.
  ASSERT_SUCCEEDS(volume().write(block(7), true));
  ASSERT_SUCCEEDS(volume().write(block(18), true));
  expect_all_data_after_a_power_cut();
}

TEST_F(FailingCache, NothingIsWrittenBehindItsBackIfTheRetirementCannotBeRecordedAtAll) {
  start_with_clean_and_dirty_data();
  scene_.notes().set_read_only(true);
  scene_.cache_disk().fail(Op::kWrite);
  EXPECT_EQ(errno_of(volume().write(block(7), true)), EIO);
  EXPECT_EQ(errno_of(volume().write(block(6), true)), EIO);
  EXPECT_EQ(scene_.count(VolumeCounter::kBackingWrites), 0U);
  EXPECT_TRUE(simulation_.logged("cannot record the retirement"));
  expect_all_data_after_a_power_cut();
}

TEST_F(FailingCache, UnreadableCleanDataComesFromTheBackingAndDirtyDataGivesAnError) {
  start_with_clean_and_dirty_data();
  const std::vector bad = {ByteRange::at(scene_.locate(block(2).begin), kSectorSize),
                           ByteRange::at(scene_.locate(block(18).begin), kSectorSize)};
  for (const Mode mode : {Mode::kWriteback, Mode::kWritethrough, Mode::kNone}) {
    ASSERT_SUCCEEDS(scene_.stop());
    ASSERT_SUCCEEDS(scene_.start(passive(mode)));
    fail_within(scene_.cache_disk(), Op::kRead, bad);
    EXPECT_SUCCEEDS(volume().read(block(2)));
    EXPECT_EQ(errno_of(volume().read(block(18))), EIO);
    EXPECT_SUCCEEDS(volume().read(block(19)));
  }
  EXPECT_EQ(errno_of(volume().drain()), EIO);
  EXPECT_EQ(scene_.report().dirty, 4_KiB);
  ASSERT_SUCCEEDS(volume().write(block(18)));
  EXPECT_SUCCEEDS(volume().drain());
}

TEST_F(FailingCache, OneThatVanishesForTenSecondsKeepsAllFlushedData) {
  for (const bool returns_before_the_restart : {false, true}) {
    start_with_clean_and_dirty_data();
    scene_.cache_disk().set_unplugged(true);
    ASSERT_SUCCEEDS(volume().write(block(3), true));
    EXPECT_TRUE(scene_.retired());
    EXPECT_EQ(errno_of(volume().read(block(18))), EIO);
    EXPECT_EQ(errno_of(volume().write(block(18))), EIO);
    EXPECT_EQ(errno_of(volume().drain()), EIO);
    simulation_.sleep(10s);
    scene_.cache_disk().cut_power(Survival::kNothing);
    if (returns_before_the_restart) {
      scene_.cache_disk().set_unplugged(false);
      EXPECT_TRUE(simulation_.eventually([&] { return !scene_.report().dirty; }, 1min));
      EXPECT_SUCCEEDS(volume().write(block(18), true));
    }
    expect_all_data_after_a_power_cut();
    ASSERT_SUCCEEDS(scene_.stop());
  }
}

TEST_F(FailingCache, ARetirementOverTheLastCommitDoesNotLetItPassForUnfinished) {
  Settings settings = passive(Mode::kWriteback);
  settings.error_limit = 1;
  settings.memory = 64_KiB;  // Too little to keep hot data.
  for (const bool takes_last_words : {true, false}) {
    start_with_clean_and_dirty_data(settings);
    ASSERT_SUCCEEDS(volume().write(block(64, 4), true));
    scene_.cache_disk().flip_bit(scene_.locate(block(64).begin));
    if (!takes_last_words) scene_.cache_disk().fail(Op::kWrite);
    EXPECT_EQ(errno_of(volume().drain()), EIO);
    EXPECT_TRUE(scene_.retired());

    scene_.crash(Crash::kKill);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    EXPECT_EQ(errno_of(volume().read(block(64))), EIO);
    ASSERT_SUCCEEDS(volume().write(block(64)));
    ASSERT_SUCCEEDS(volume().drain());
    ASSERT_SUCCEEDS(scene_.stop());
  }
}

TEST_F(FailingCache, AGlitchCountsAsOneErrorAndFailsNoRequestHoweverManyMeetIt) {
  Settings settings = passive(Mode::kWriteback);
  settings.error_limit = 2;
  start_with_clean_and_dirty_data(settings);
  scene_.cache_disk().inject([this, end = simulation_.now() + 1s](const Operation&) {
    return Fault{simulation_.now() < end ? EIO : 0};
  });
  scene_.in_parallel(16, [&](uint64_t i) {
    EXPECT_SUCCEEDS(i < 8 ? volume().read(block(16 + i)) : volume().write(block(40 + i), true));
  });
  EXPECT_FALSE(scene_.retired());
  EXPECT_EQ(scene_.cache().report().devices[0].counters[DeviceCounter::kIoErrors], 1U);
}

TEST(Retiring, RescuesAsFastAsADrainAndHoldsUpOnlyWhatOverlapsDirtyData) {
  Simulation simulation(1);
  Hardware hardware = tiny_hardware(128, 2_MiB);
  hardware.backings[0].parallelism = 16;
  Scene scene(simulation, hardware);
  Settings settings = passive(Mode::kWriteback);
  settings.error_limit = 1;
  ASSERT_SUCCEEDS(scene.start(settings));
  constexpr int kRuns = 128;
  for (uint64_t i = 0; i < kRuns; ++i) ASSERT_SUCCEEDS(scene.volume().write(block(2 * i)));
  ASSERT_SUCCEEDS(scene.volume().flush());
  ASSERT_SUCCEEDS(scene.volume().read(block(400)));
  ASSERT_SUCCEEDS(scene.cache().commit());

  constexpr Duration kRequest = 1s;
  scene.cache_disk().flip_bit(scene.locate(block(400).begin));
  ASSERT_SUCCEEDS(scene.stop());
  ASSERT_SUCCEEDS(scene.start(settings));
  scene.backing_disk().inject([&](const Operation& operation) {
    return Fault{.delay = operation.op == Op::kWrite ? kRequest : 0s};
  });
  ASSERT_SUCCEEDS(scene.volume().read(block(400)));
  ASSERT_TRUE(scene.retired());

  const TimePoint began = simulation.now();
  EXPECT_SUCCEEDS(scene.volume().write(block(300), true));
  EXPECT_SUCCEEDS(scene.volume().flush());
  EXPECT_LT(simulation.now() - began, 2 * kRequest);
  EXPECT_SUCCEEDS(scene.volume().write(block(2 * kRuns - 2)));
  EXPECT_LT(simulation.now() - began, (kRuns / 16 + 3) * kRequest);
  EXPECT_FALSE(scene.report().dirty);
}

TEST_F(FailingCache, ServesNewNamesForEverOnceRetired) {
  start_with_clean_and_dirty_data();
  scene_.cache_disk().set_unplugged(true);
  ASSERT_SUCCEEDS(volume().write(block(3), true));
  const AttachRequest request{.name = "new",
                              .backing = std::make_shared<MemoryBacking>(BackingInfo{4_KiB})};
  for (size_t i = 0; i < scaled(kMaxVolumes + 1); ++i) {
    ASSERT_SUCCEEDS(scene_.cache().attacher().attach(request).status());
    ASSERT_SUCCEEDS(scene_.cache().attacher().release(request.name));
  }
}

TEST_F(FailingCache, ADetachThatCannotDrainKeepsTheDirtyData) {
  start_with_clean_and_dirty_data();
  scene_.cache_disk().set_unplugged(true);
  ASSERT_SUCCEEDS(volume().write(block(3), true));
  EXPECT_EQ(errno_of(volume().unchecked().detachment().detach()), EIO);
  EXPECT_EQ(errno_of(volume().read(block(18))), EIO);
  expect_all_data_after_a_power_cut();
}

// The cache is retired while it serves one volume. Another has dirty data, and is not attached.
class RetiredBesideAnIdleVolume : public FailingDevice {
 protected:
  void SetUp() override {
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    backing_->disk().poke(0_B, ByteVector(kSize.value, 1));
    const auto idle = attach();
    ASSERT_SUCCEEDS(idle.status());
    (*idle)->upkeep().allow_writes();
    Client client;
    ASSERT_SUCCEEDS((*idle)->write(client, 0_B, ByteVector(512, 2), true));
    ASSERT_TRUE((*idle)->report().dirty);
    ASSERT_SUCCEEDS(scene_.cache().attacher().release("idle"));
  }

  void retire() {
    ASSERT_SUCCEEDS(scene_.stop());
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(volume().read(block(3)));
    scene_.cache_disk().set_unplugged(true);
    ASSERT_SUCCEEDS(volume().write(block(3), true));
    ASSERT_TRUE(scene_.retired());
  }
  void restart() {
    scene_.crash(Crash::kKill);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
  }
  Result<std::shared_ptr<Volume>> attach() {
    return scene_.cache().attacher().attach(
        {.name = "idle",
         .identity = {.id = "idle", .medium = 7, .places = {{7}}},
         .backing = backing_});
  }

  static constexpr ByteCount kSize = 1_MiB;
  std::shared_ptr<MemoryBacking> backing_ =
      std::make_shared<MemoryBacking>(BackingInfo{.size = kSize}, Medium(), "idle");
};

TEST_F(RetiredBesideAnIdleVolume, StillNoticesThatOthersHaveWrittenItsBacking) {
  retire();
  backing_->disk().poke(0_B, ByteVector(kSize.value, 3));
  EXPECT_EQ(errno_of(attach().status()), ESTALE);
  restart();
  EXPECT_EQ(errno_of(attach().status()), ESTALE);
}

TEST_F(RetiredBesideAnIdleVolume, StillNoticesThatAfterAClientHasOnlyLooked) {
  retire();
  ASSERT_SUCCEEDS(attach().status());
  scene_.cache().attacher().release("idle").ignore();
  backing_->disk().poke(0_B, ByteVector(kSize.value, 3));
  EXPECT_EQ(errno_of(attach().status()), ESTALE);
  restart();
  EXPECT_EQ(errno_of(attach().status()), ESTALE);
}

TEST_F(RetiredBesideAnIdleVolume, RescuesItAsSoonAsItMayBeWritten) {
  retire();
  scene_.cache_disk().set_unplugged(false);
  const auto idle = attach();
  ASSERT_SUCCEEDS(idle.status());
  simulation_.sleep(1s);
  (*idle)->upkeep().allow_writes();
  Client client;
  EXPECT_SUCCEEDS((*idle)->write(client, 0_B, ByteVector(512, 3), true));
  EXPECT_FALSE(simulation_.logged("is out of reach"));
}

TEST_F(RetiredBesideAnIdleVolume, DoesNotTakeItsOwnLaterWritesForThoseOfOthers) {
  retire();
  {
    const auto idle = attach();
    ASSERT_SUCCEEDS(idle.status());
    (*idle)->upkeep().allow_writes();
    scene_.cache_disk().set_unplugged(false);
    scene_.cache_disk().fail(Op::kWrite);
    backing_->disk().inject([](const Operation& operation) {
      return Fault{operation.op == Op::kWrite && operation.range.begin == 0_B ? EIO : 0};
    });
    Client client;
    const ByteVector rest((kSize - 4_KiB).value, 3);
    ASSERT_SUCCEEDS((*idle)->write(client, 4_KiB, rest, true));
  }
  scene_.cache().attacher().release("idle").ignore();
  EXPECT_SUCCEEDS(attach().status());
  restart();
  const auto idle = attach();
  ASSERT_SUCCEEDS(idle.status());
  EXPECT_TRUE((*idle)->report().dirty);
}

}  // namespace
}  // namespace bcache::sim
