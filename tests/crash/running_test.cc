// What is done to a disk while its guest runs: snapshots, growth, handovers and restarts.
#include "tests/crash/checked_snapshot.h"
#include "tests/crash/migration.h"
#include "tests/crash/scene.h"
#include "tests/crash/takeover.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Hardware with_journal(Hardware hardware) {
  hardware.reserved = 64_KiB;
  hardware.plugin.has_cheap_siblings = true;
  return hardware;
}

TEST(Snapshot, TakingOneAndWritingBesideItWaitsForNoBacking) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(256));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 64)));
  ASSERT_SUCCEEDS(scene.volume().read(block(64, 64)));
  const uint64_t reads = scene.backing_disk().count(Op::kRead);
  const uint64_t changes = scene.changes();
  CheckedSnapshot snapshot(scene, 0, true);
  ASSERT_SUCCEEDS(snapshot.take("one"));
  EXPECT_EQ(scene.changes(), changes);
  for (uint64_t i = 0; i < 192; i += 3) ASSERT_SUCCEEDS(scene.volume().write(block(i), true));
  EXPECT_EQ(scene.backing_disk().count(Op::kRead), reads);
  ASSERT_SUCCEEDS(snapshot.read(scene.volume().whole()));
  ASSERT_SUCCEEDS(scene.volume().drain());
  ASSERT_SUCCEEDS(scene.cache().collect_garbage());
  ASSERT_SUCCEEDS(snapshot.read(scene.volume().whole()));
  EXPECT_EQ(snapshot.reads_of_old_data(), 2U);
}

TEST(Snapshot, ReadingOneCachesNothingAndStaysOutOfTheProfile) {
  Simulation simulation(2);
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  CheckedSnapshot snapshot(scene, 0, true);
  ASSERT_SUCCEEDS(snapshot.take("one"));
  ASSERT_SUCCEEDS(snapshot.read(scene.volume().whole()));
  EXPECT_EQ(scene.cache().report().cached, 0_B);
  EXPECT_TRUE(scene.cache().catalog().profile_of("backing0").ranges.empty());
}

TEST(Snapshot, OneThatOutgrowsTheCacheIsGivenUpAndItsRoomComesBack) {
  for (const Mode mode : {Mode::kWriteback, Mode::kWritethrough, Mode::kNone}) {
    Simulation simulation(3);
    Scene scene(simulation, tiny_hardware(32));
    ASSERT_SUCCEEDS(scene.start(passive(mode)));
    CheckedSnapshot snapshot(scene, 0, true);
    ASSERT_SUCCEEDS(snapshot.take("one"));
    for (uint64_t i = 0; i < 256; i += 4) ASSERT_SUCCEEDS(scene.volume().write(block(i, 4)));
    ASSERT_SUCCEEDS(scene.volume().drain());
    EXPECT_FALSE(snapshot.read(block(0)));
    EXPECT_TRUE(snapshot.lacks_room());
    EXPECT_TRUE(
        simulation.eventually([&] { return scene.cache().report().buckets.held == 0; }, 5s));
  }
}

TEST(Snapshot, AThinVolumeNeverFailsForItsSake) {
  Simulation simulation(4);
  Hardware hardware = tiny_hardware(64);
  hardware.thin_size = 448_KiB;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  CheckedVolume& thin = scene.volume(1);
  ASSERT_SUCCEEDS(thin.write(thin.whole()));
  CheckedSnapshot snapshot(scene, 1, true);
  ASSERT_SUCCEEDS(snapshot.take("one"));
  for (uint64_t i = 0; i < 112; i += 4) ASSERT_SUCCEEDS(thin.write(block(i, 4)));
  EXPECT_TRUE(snapshot.lacks_room());
}

TEST(Growth, AJournalMovesUnderDirtyDataThroughAnyCut) {
  for (const ByteCount by : {16_KiB, 32_KiB, 256_KiB}) {
    Simulation simulation(5);
    Scene scene(simulation, with_journal(tiny_hardware(256)));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(scene.volume().write(block(0, 20), true));
    ASSERT_SUCCEEDS(scene.volume().drain());
    ASSERT_SUCCEEDS(scene.volume().write(block(10, 6), true));
    Tally tally;
    scene.cut_everywhere(tally);
    ASSERT_SUCCEEDS(scene.grow(by));
    scene.on_change = nullptr;
    EXPECT_GT(tally.takeovers.count, 4U);
    scene.check_growth();
    EXPECT_EQ(scene.volume().unchecked().size(), 1_MiB + by);
    EXPECT_EQ(scene.report().dirty, 24_KiB);
    ASSERT_SUCCEEDS(scene.volume().drain());
  }
}

TEST(Growth, CleanDataStaysOnlyIfSomethingVouchesForIt) {
  for (const bool has_id : {false, true}) {
    Simulation simulation(6);
    Hardware hardware = tiny_hardware();
    hardware.kind = DiskKind::kRemote;
    hardware.has_id = has_id;
    Scene scene(simulation, hardware);
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
    ASSERT_SUCCEEDS(scene.volume().write(block(0, 8)));
    ASSERT_SUCCEEDS(scene.stop());
    Remains remains = scene.remains(Crash::kKill, simulation.chance());
    remains.hardware.growth = 1_MiB;
    scene.restore(std::move(remains));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
    EXPECT_EQ(scene.volume().unchecked().size(), 2_MiB);
    EXPECT_EQ(scene.cache().report().cached, has_id ? 32_KiB : 0_B);
  }
}

TEST(Handover, AGuestMovesToAndFroThroughCutsOnEitherHost) {
  Migrations tally;
  const auto has_seen_everything = [&] {
    return tally.cancelled > 0 && tally.cuts_of_source > 0 && tally.cuts_of_destination > 0 &&
           tally.crossed_claims > 0;
  };
  for (uint64_t seed = 1; seed <= scaled(150) || (!has_seen_everything() && seed < 150); ++seed) {
    Simulation simulation(seed);
    migrate_to_and_fro(simulation, tally);
  }
  EXPECT_TRUE(has_seen_everything());
  EXPECT_LT(to_seconds(tally.longest_stall), 1);
}

TEST(Handover, AnOfferIsMadeSoonAlthoughTheGuestWritesFasterThanTheBacking) {
  Simulation simulation(7);
  simulation.stop_preempting();
  Hardware hardware = tiny_hardware(2048, 64_MiB);
  hardware.reserved = 16_MiB;
  Scene scene(simulation, hardware);
  scene.backing_disk().set_distance(10ms);
  Settings settings = passive(Mode::kWriteback);
  settings.memory = 16_MiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  Client client;
  const ByteVector data((4_KiB).value, 1);
  Volume& volume = scene.volume().unchecked();
  std::optional<Status> offered;
  std::unique_ptr<Thread> command;
  Duration longest{};
  for (uint64_t i = 0; !offered; ++i) {
    if (i == 500)
      command = simulation.spawn("handover", [&] { offered = volume.handover().offer({}); });
    const TimePoint began = simulation.now();
    ASSERT_SUCCEEDS(volume.write(client, 16_KiB * (i % 4096), data, true));
    longest = std::max(longest, simulation.now() - began);
    simulation.sleep(5ms);
  }
  EXPECT_SUCCEEDS(*offered);
  EXPECT_LT(to_seconds(longest), 1.5);
}

TEST(Restart, LeavesAJournaledDiskInUse) {
  Simulation simulation(8);
  Scene scene(simulation, with_journal(tiny_hardware()));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0)));
  ASSERT_SUCCEEDS(scene.stop(true));
  EXPECT_EQ(header_of(scene.remains(Crash::kKill, simulation.chance()), 0)->state(),
            OwnerState::kInUse);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  EXPECT_EQ(scene.cache().report().cached, 4_KiB);
}

}  // namespace
}  // namespace bcache::sim
