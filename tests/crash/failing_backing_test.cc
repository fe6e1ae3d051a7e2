// Errors of a backing, and flushes of it that drop writes.
#include "tests/crash/failing_device.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;
using FailingBacking = FailingDevice;

TEST_F(FailingBacking, ItsErrnoReachesTheClient) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  Disk& backing = scene_.backing_disk();
  backing.fail(Op::kRead, ETIMEDOUT);
  EXPECT_EQ(errno_of(volume().read(block(1))), ETIMEDOUT);
  backing.fail(Op::kWrite, ENOSPC);
  EXPECT_EQ(errno_of(volume().write(block(1))), ENOSPC);
  backing.fail(Op::kZero, EDQUOT);
  EXPECT_EQ(errno_of(volume().zero(block(1))), EDQUOT);
  backing.fail(Op::kTrim, EPERM);
  EXPECT_EQ(errno_of(volume().trim(block(1))), EPERM);
  backing.fail(Op::kStatus, ESHUTDOWN);
  EXPECT_SUCCEEDS(volume().block_status(block(1)));  // It can be answered without the backing.
  ASSERT_SUCCEEDS(volume().write(block(1)));
  backing.fail(Op::kFlush, ENOSPC);
  EXPECT_EQ(errno_of(volume().flush()), ENOSPC);
  EXPECT_FALSE(scene_.retired());
}

TEST_F(FailingBacking, WritebackCarriesOnPastABadRangeBacksOffAndSaysSo) {
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.writeback_percent = 0;
  settings.writeback_delay = Duration();
  ASSERT_SUCCEEDS(scene_.start(settings));
  fail_within(scene_.backing_disk(), Op::kWrite, {block(0)}, ENOSPC);
  for (uint64_t i = 0; i < 40; i += 2) ASSERT_SUCCEEDS(volume().write(block(i)));
  simulation_.sleep(1min);
  EXPECT_EQ(scene_.report().dirty, 4_KiB);
  EXPECT_NE(scene_.report().writeback_error.find("No space"), std::string::npos);
  EXPECT_LT(scene_.count(VolumeCounter::kWritebackErrors), 60U);

  scene_.backing_disk().inject({});
  EXPECT_TRUE(simulation_.eventually(
      [&] { return !scene_.report().dirty && scene_.report().writeback_error.empty(); }, 10s));
}

TEST_F(FailingBacking, WithTheCacheFullADrainFailsAStopIsPromptAndWritebackResumesLater) {
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  ASSERT_SUCCEEDS(scene_.start(settings));
  scene_.backing_disk().fail(Op::kWrite, ENOSPC);
  Status written;
  for (uint64_t i = 0; written && i < 256; ++i) written = volume().write(block(i * 3 % 256));
  EXPECT_EQ(errno_of(written), ENOSPC);
  const ByteCount dirty = scene_.report().dirty;
  EXPECT_GT(dirty, 512_KiB);

  const TimePoint began = simulation_.now();
  EXPECT_EQ(errno_of(volume().drain()), ENOSPC);
  ASSERT_SUCCEEDS(scene_.stop());
  EXPECT_LT(simulation_.now() - began, 10s);

  ASSERT_SUCCEEDS(scene_.start(settings));
  simulation_.sleep(1min);
  EXPECT_EQ(scene_.report().dirty, dirty);
  scene_.backing_disk().inject({});
  EXPECT_TRUE(simulation_.eventually([&] { return scene_.report().dirty < dirty / 2; }, 1min));
  EXPECT_SUCCEEDS(volume().read_everything());
}

TEST_F(FailingBacking, WritebackRepeatsAllThatAFailedFlushCovered) {
  start_with_clean_and_dirty_data();
  fail_next(scene_.backing_disk(), Op::kFlush, 1, {EIO, Effect::kLose});
  EXPECT_SUCCEEDS(volume().drain());
  EXPECT_EQ(scene_.count(VolumeCounter::kBackingWriteBytes), 2 * block(16, 8).length().value);
}

TEST_F(FailingBacking, AClientHearsOfAFailedFlushThatWasNotItsOwnAndTheCacheRedoesTheWrites) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(volume().write(block(0, 8)));
  fail_next(scene_.backing_disk(), Op::kFlush, 1, {ENOSPC, Effect::kLose});
  ASSERT_TRUE(simulation_.eventually([&] { return scene_.report().dirty == 32_KiB; }, 10s));
  EXPECT_EQ(errno_of(volume().flush()), ENOSPC);
  EXPECT_SUCCEEDS(volume().flush());
  expect_all_data_after_a_power_cut();
}

TEST_F(FailingBacking, AFailedFlushTurnsDirtyOnlyWhatWasWritten) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  ASSERT_SUCCEEDS(volume().read(block(0, 128)));
  // More than are kept apart, so the set of them takes in what lies between.
  for (ByteCount at; at < 1_MiB; at += 1_KiB)
    ASSERT_SUCCEEDS(volume().write(ByteRange::at(at, 512_B)));
  ASSERT_SUCCEEDS(volume().read(ByteRange::at(0_B, 512_B)));
  fail_next(scene_.backing_disk(), Op::kFlush, 1);
  EXPECT_EQ(errno_of(volume().flush()), EIO);
  EXPECT_EQ(scene_.report().dirty, 512_B);
}

Settings eager_writeback() {
  Settings settings = passive(Mode::kNone);
  settings.writeback_running = true;
  settings.writeback_percent = 0;
  settings.writeback_delay = Duration();
  return settings;
}

// The first sector is written around the cache, and dropped by a flush while `pad` is writing the
// second, with what it has read of the rest of their block.
void expect_a_dropped_write_to_stay_away(const BackingInfo& backing,
                                         const std::function<Status(Scene&)>& pad) {
  for (uint64_t seed = 0; seed < 8; ++seed) {
    Simulation simulation(seed);
    Scene scene(simulation, Hardware::with(kTinyGeometry, 64, backing));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    CheckedVolume& volume = scene.volume();
    ASSERT_SUCCEEDS(volume.write(ByteRange::at(kSectorSize, kSectorSize), true));
    ASSERT_SUCCEEDS(scene.reconfigure(passive(Mode::kNone)));
    ASSERT_SUCCEEDS(volume.write(ByteRange::at(0_B, kSectorSize)));

    bool is_padded = false;
    scene.backing_disk().inject([&, flushes = 0](const Operation& operation) mutable {
      if (operation.op == Op::kWrite && !std::exchange(is_padded, true)) return Fault{.delay = 1s};
      return operation.op == Op::kFlush && flushes++ == 0 ? Fault{EIO, Effect::kLose} : Fault();
    });
    const auto first_sector = [&] { return scene.backing_disk().peek({0_B, kSectorSize}); };
    // The failed flush may fail that write too.
    auto padding = simulation.spawn("client", [&] { pad(scene).ignore(); });
    while (!is_padded) simulation.sleep(1ms);
    EXPECT_EQ(errno_of(volume.flush()), EIO);
    EXPECT_SUCCEEDS(volume.flush());
    const ByteVector settled = first_sector();
    padding.reset();
    simulation.sleep(2s);
    EXPECT_TRUE(first_sector() == settled) << seed;
  }
}

TEST(DroppedWrite, IsNotBroughtBackByAWriteOfLessThanABlock) {
  expect_a_dropped_write_to_stay_away({.size = 1_MiB, .minimum_block = 4_KiB}, [](Scene& scene) {
    return scene.volume().write(ByteRange::at(kSectorSize, kSectorSize));
  });
}

TEST(DroppedWrite, IsNotBroughtBackByWritebackThatFillsABlock) {
  expect_a_dropped_write_to_stay_away({.size = 1_MiB, .preferred_block = 4_KiB}, [](Scene& scene) {
    return scene.reconfigure(eager_writeback());
  });
}

// A label keeps the cache's copy of the dropped write from turning dirty, so it is forgotten.
TEST(DroppedWrite, IsNotBroughtBackFromTheCacheJustBeforeThatForgetsIt) {
  Simulation simulation(1);
  Hardware hardware = Hardware::with(kTinyGeometry, 64, {.size = 1_MiB, .minimum_block = 4_KiB});
  hardware.labelled = true;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  CheckedVolume& volume = scene.volume();
  ASSERT_SUCCEEDS(volume.write(ByteRange::at(kSectorSize, kSectorSize), true));
  ASSERT_SUCCEEDS(scene.reconfigure(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(volume.write(ByteRange::at(0_B, kSectorSize)));

  scene.backing_disk().inject([flushes = 0](const Operation& operation) mutable {
    if (operation.op == Op::kFlush && flushes++ == 0) return Fault{EIO, Effect::kLose};
    return Fault{.delay = operation.op == Op::kWrite ? 1s : 0s};
  });
  // The failed flush waits for this write of part of a block, and writeback begins meanwhile.
  auto slow = simulation.spawn(
      "client", [&] { volume.write(ByteRange::at(block(9).begin, kSectorSize)).ignore(); });
  auto writeback = simulation.spawn("operator", [&] {
    simulation.sleep(300ms);
    EXPECT_SUCCEEDS(scene.reconfigure(eager_writeback()));
  });
  simulation.sleep(100ms);
  EXPECT_EQ(errno_of(volume.flush()), EIO);
  EXPECT_SUCCEEDS(volume.flush());
  const ByteRange first_sector = ByteRange::at(hardware.data_offset(), kSectorSize);
  const ByteVector settled = scene.backing_disk().peek(first_sector);
  ASSERT_TRUE(simulation.eventually([&] { return !scene.report().dirty; }, 1min));
  EXPECT_TRUE(scene.backing_disk().peek(first_sector) == settled);
}

// As mkfs leaves it: trimmed, with the first writes still on their way.
TEST(WipedBacking, IsKnownAgainThoughWritebackDidNotReachIt) {
  Simulation simulation(1);
  Hardware hardware = tiny_hardware();
  hardware.kind = DiskKind::kRemote;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().trim(scene.volume().whole(), true));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 32), true));
  scene.backing_disk().fail(Op::kWrite);
  ASSERT_FALSE(scene.volume().drain());

  scene.crash(Crash::kKill);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  EXPECT_SUCCEEDS(scene.volume().read_everything());
}

class RemoteBacking : public testing::Test {
 protected:
  static Hardware remote() {
    Hardware hardware = tiny_hardware();
    hardware.kind = DiskKind::kRemote;
    return hardware;
  }

  void expect_all_data_after_a_power_cut() {
    scene_.crash(Crash::kPowerCut, Survival::kNothing);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    EXPECT_SUCCEEDS(scene_.volume().read_everything());
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, remote()};
};

TEST_F(RemoteBacking, ThatCouldNotBeSampledNeedsNoForceAfterACrash) {
  scene_.backing_disk().fail(Op::kRead);
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene_.volume().write(block(0), true));
  scene_.backing_disk().inject({});
  expect_all_data_after_a_power_cut();
}

TEST(Snapshot, OfARunningCacheIsRefusedOnceTheBackingHasBeenWrittenForAWhile) {
  for (const bool is_labelled : {false, true}) {
    Simulation simulation(1);
    Hardware hardware = tiny_hardware();
    hardware.kind = DiskKind::kRemote;
    hardware.labelled = is_labelled;
    Scene scene(simulation, hardware);
    Settings settings = passive(Mode::kWriteback);
    ASSERT_SUCCEEDS(scene.start(settings));
    ASSERT_SUCCEEDS(scene.volume().write(block(1), true));
    const Remains snapshot = scene.remains(Crash::kKill, simulation.chance());
    settings.writeback_running = true;
    settings.writeback_max_age = Duration(1s);
    ASSERT_SUCCEEDS(scene.reconfigure(settings));
    ASSERT_SUCCEEDS(scene.volume().write(block(2), true));
    simulation.sleep(12s);
    ASSERT_SUCCEEDS(scene.volume().write(block(3), true));

    Remains restored = scene.remains(Crash::kKill, simulation.chance());
    restored.caches = snapshot.caches;
    scene.restore(std::move(restored));
    const Status started = scene.start(settings);
    ASSERT_FALSE(started);
    EXPECT_NE(started.error().message.find("older copy"), std::string::npos);
  }
}

TEST_F(RemoteBacking, ThatRejoinsWhileItFailsNeedsNoForceAfterACrash) {
  for (const Op failing : {Op::kRead, Op::kFlush}) {
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    CheckedVolume& volume = scene_.volume();
    ASSERT_SUCCEEDS(volume.detach());
    ASSERT_SUCCEEDS(volume.write(volume.whole(), true));
    scene_.backing_disk().fail(failing);
    ASSERT_SUCCEEDS(volume.unchecked().detachment().rejoin());
    scene_.backing_disk().inject({});
    ASSERT_SUCCEEDS(volume.write(block(0), true));
    expect_all_data_after_a_power_cut();
    scene_.crash(Crash::kKill);
  }
}

TEST_F(RemoteBacking, NeedsNoForceAfterTwoOverwritesThatNoFlushHasConfirmed) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  CheckedVolume& volume = scene_.volume();
  ASSERT_SUCCEEDS(volume.write(volume.whole()));
  scene_.backing_disk().fail(Op::kFlush);
  ASSERT_FALSE(volume.flush());
  scene_.backing_disk().inject({});
  ASSERT_SUCCEEDS(volume.flush());
  ASSERT_SUCCEEDS(volume.write(volume.whole()));
  ASSERT_SUCCEEDS(scene_.reconfigure(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(volume.write(block(0), true));
  expect_all_data_after_a_power_cut();
}

TEST_F(RemoteBacking, NeedsNoForceAfterOverwritesThatFailed) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  CheckedVolume& volume = scene_.volume();
  scene_.backing_disk().inject([writes = 0](const Operation& operation) mutable {
    return Fault{operation.op == Op::kWrite && writes++ > 0 ? EIO : 0};
  });
  ASSERT_SUCCEEDS(volume.write(volume.whole()));
  for (int attempt = 0; attempt < 3; ++attempt) ASSERT_FALSE(volume.write(volume.whole()));
  ASSERT_SUCCEEDS(scene_.reconfigure(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(volume.write(block(0), true));
  ASSERT_SUCCEEDS(volume.flush());
  expect_all_data_after_a_power_cut();
}

TEST_F(RemoteBacking, IsNotFlushedForTheSakeOfOneSampledBlockThatIsRewritten) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  const uint64_t flushes = scene_.backing_disk().count(Op::kFlush);
  for (int write = 0; write < 20; ++write) ASSERT_SUCCEEDS(scene_.volume().write(block(0)));
  EXPECT_EQ(scene_.backing_disk().count(Op::kFlush), flushes);
}

TEST_F(FailingBacking, ADrainThatHearsOfALossDoesNotKeepItFromTheClient) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  ASSERT_SUCCEEDS(volume().write(block(0, 8)));
  fail_next(scene_.backing_disk(), Op::kFlush, 1, {EIO, Effect::kLose});
  EXPECT_EQ(errno_of(volume().unchecked().upkeep().drain()), EIO);
  EXPECT_EQ(errno_of(volume().unchecked().flush()), EIO);
}

TEST_F(FailingBacking, AClientThatReconnectsStillHearsOfALoss) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  const auto backing =
      std::make_shared<MemoryBacking>(BackingInfo{.size = 1_MiB}, Medium(), "other");
  const AttachRequest request{.name = "other", .backing = backing};
  Client client;
  ASSERT_SUCCEEDS(
      (*scene_.cache().attacher().attach(request))->write(client, 0_B, ByteVector(512), false));
  fail_next(backing->disk(), Op::kFlush, 1, {EIO, Effect::kLose});
  EXPECT_EQ(errno_of(scene_.cache().attacher().release("other")), EIO);
  EXPECT_EQ(errno_of((*scene_.cache().attacher().attach(request))->flush()), EIO);
}

TEST_F(FailingBacking, ALossDoesNotFailALaterFuaWriteButWaitsForTheFlush) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(volume().write(block(0, 8)));
  fail_next(scene_.backing_disk(), Op::kFlush, 1, {EIO, Effect::kLose});
  ASSERT_TRUE(simulation_.eventually([&] { return scene_.report().dirty == 32_KiB; }, 10s));
  EXPECT_SUCCEEDS(volume().write(block(20), true));
  EXPECT_EQ(errno_of(volume().flush()), EIO);
}

}  // namespace
}  // namespace bcache::sim
