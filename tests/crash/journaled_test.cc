// What a journaled backing does with overwrites, streams, a full cache, time and other hosts. The
// trials take it over at every cut.
#include "tests/crash/anatomy.h"
#include "tests/crash/scene.h"
#include "tests/crash/takeover.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Hardware journaled_hardware(uint64_t buckets = 256, ByteCount reserved = 64_KiB) {
  Hardware hardware = tiny_hardware(buckets);
  hardware.reserved = reserved;
  return hardware;
}

JournalHeader header_now(Scene& scene) {
  return *header_of(scene.remains(Crash::kKill, scene.simulation().chance()), 0);
}

void put_header(Scene& scene, const JournalHeader& header) {
  scene.backing_disk().poke(to_bytes(JournalLayout::header_of(header.layout.backing_size).begin),
                            header.encode());
}

// Each pass overwrites the last, and takes several epochs.
void write_passes(Scene& scene, int passes) {
  for (int pass = 0; pass < passes; ++pass) {
    for (uint64_t i = 0; i < 32; ++i)
      ASSERT_SUCCEEDS(scene.volume().write(block(i * 7 % 32), true));
  }
}

TEST(Timeline, AcceptsOnlyADiskFromOneMoment) {
  Model model(std::make_shared<Cells>(8_KiB, 1));
  const Cells& cells = model.cells();
  const CellRange left = cells.covering(block(0));
  const CellRange right = cells.covering(block(1));
  const auto write = [&](CellRange range, Answer answer) {
    const Value value = model.begin_change(ChangeKind::kWrite, range);
    model.end_change(value, answer);
    return value;
  };
  const auto accepts = [&](Value on_left, Value on_right, WallTime earliest = WallTime::min()) {
    ByteVector disk((8_KiB).value);
    if (on_left != kZeroes) copy_bytes(disk, cells.encode(on_left, left));
    if (on_right != kZeroes)
      copy_bytes(Bytes(disk).subspan((4_KiB).value), cells.encode(on_right, right));
    return static_cast<bool>(model.timeline().check(cells, disk, earliest));
  };
  const Value flushed = write(left, Answer::kDurable);
  const Value unflushed = write(right, Answer::kDone);
  const Value last = write(left, Answer::kDone);
  EXPECT_TRUE(accepts(kZeroes, kZeroes));
  EXPECT_TRUE(accepts(flushed, unflushed));
  EXPECT_TRUE(accepts(last, kZeroes));
  EXPECT_FALSE(accepts(kZeroes, unflushed));
  EXPECT_FALSE(accepts(kZeroes, kZeroes, WallTime::max()));

  model.flushed(Model::Watch(model));
  const Value after = write(left, Answer::kDone);
  EXPECT_TRUE(accepts(last, kZeroes));
  EXPECT_FALSE(accepts(after, kZeroes));
}

TEST(Journaled, OverwritesWithinAnEpochMerge) {
  Simulation simulation(1);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  for (uint64_t i = 0; i < 100; ++i) ASSERT_SUCCEEDS(scene.volume().write(block(i % 4), true));
  EXPECT_EQ(scene.report().epochs_waiting, 1U);
  ASSERT_SUCCEEDS(scene.volume().drain());
  EXPECT_EQ(scene.count(VolumeCounter::kWritebackBytes), (16_KiB).value);
  ASSERT_SUCCEEDS(scene.stop());
  EXPECT_FALSE(header_now(scene).is_behind);
}

TEST(Journaled, ManyEpochsOutlastACrashAndGoOutInOrder) {
  Simulation simulation(2);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  write_passes(scene, 3);
  ASSERT_SUCCEEDS(scene.cache().collect_garbage());
  const VolumeReport before = scene.report();
  EXPECT_GT(before.epochs_waiting, 6U);
  EXPECT_EQ(before.dirty, 384_KiB);

  scene.crash(Crash::kPowerCut);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  EXPECT_EQ(scene.report().epochs_waiting, before.epochs_waiting);
  EXPECT_EQ(scene.report().behind_since, before.behind_since);
  Tally tally;
  scene.cut_everywhere(tally);
  ASSERT_SUCCEEDS(scene.volume().drain());
  EXPECT_GT(tally.takeovers.replays, before.epochs_waiting);
  EXPECT_EQ(scene.report().dirty, 0_B);
}

TEST(Journaled, EpochsThatHaveLandedButAreStillDirtyOutlastACrash) {
  Simulation simulation(13);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  write_passes(scene, 7);
  const auto is_level = [&](ByteCount, ByteCount) {
    return header_now(scene).epoch < scene.count(VolumeCounter::kEpochsSent) + 3;
  };
  ASSERT_EQ(errno_of(scene.volume().unchecked().upkeep().drain(is_level)), ECANCELED);
  scene.crash(Crash::kPowerCut);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
  ASSERT_SUCCEEDS(scene.volume().drain());
  EXPECT_SUCCEEDS(scene.volume().read_everything());
}

TEST(Journaled, AStreamWaitsForRoomAndNeverGoesAround) {
  Simulation simulation(3);
  Scene scene(simulation, journaled_hardware(32));
  Settings settings = passive(Mode::kWriteback);
  settings.sequential_cutoff = 16_KiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  for (uint64_t i = 0; i < 256; i += 2) ASSERT_SUCCEEDS(scene.volume().write(block(i, 2)));
  EXPECT_EQ(scene.count(VolumeCounter::kAbsorbedBytes), (1_MiB).value);
  EXPECT_GT(scene.count(VolumeCounter::kEpochsSent), 10U);
}

TEST(Journaled, AFullCacheSlowsEveryWriteALittleAndNoneForAWholeEpoch) {
  Simulation simulation(12);
  simulation.stop_preempting();
  Hardware hardware = tiny_hardware(2048, 64_MiB);
  hardware.reserved = 16_MiB;
  Scene scene(simulation, hardware);
  scene.backing_disk().set_distance(10ms);
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.memory = 16_MiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  Client client;
  const ByteVector data((8_KiB).value, 1);
  Duration longest{};
  // An epoch has 1,900 of these, and so takes 19 s.
  for (uint64_t i = 0; i < 4096; ++i) {
    const TimePoint began = simulation.now();
    ASSERT_SUCCEEDS(scene.volume().unchecked().write(client, 16_KiB * i, data, true));
    longest = std::max(longest, simulation.now() - began);
    simulation.note_progress();
  }
  EXPECT_GT(scene.count(VolumeCounter::kEpochsSent), 0U);
  EXPECT_LT(to_seconds(longest), 8);
}

TEST(Journaled, AWriteThatFindsNoRoomFailsWhileTheBackingDoes) {
  Simulation simulation(4);
  Scene scene(simulation, journaled_hardware(32));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0)));
  scene.backing_disk().fail(Op::kWrite, ENOSPC);
  Status status;
  for (uint64_t i = 1; i < 256 && status; ++i) status = scene.volume().write(block(i));
  EXPECT_EQ(errno_of(status), ENOSPC);
  EXPECT_SUCCEEDS(scene.volume().flush());
  scene.backing_disk().inject({});
  EXPECT_SUCCEEDS(scene.volume().write(block(255)));
  EXPECT_SUCCEEDS(scene.volume().drain());
}

TEST(Journaled, TheFirstWriteAfterAChangeOfModeWaitsForAllThatIsDirty) {
  for (const Mode mode : {Mode::kWritethrough, Mode::kWritearound, Mode::kNone}) {
    Simulation simulation(5);
    Scene scene(simulation, journaled_hardware());
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    write_passes(scene, 2);
    ASSERT_SUCCEEDS(scene.reconfigure(passive(mode)));
    ASSERT_SUCCEEDS(scene.volume().write(block(200), true));
    const Model::Watch watch(scene.model());
    EXPECT_SUCCEEDS(scene.model().check_backing(watch, scene.backing_disk().medium().durable()));
  }
}

TEST(Journaled, NoMoreEpochsWaitThanThereAreTags) {
  Simulation simulation(6);
  Hardware hardware = journaled_hardware(1024);
  hardware.geometry.generation_bits = 16;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0)));
  scene.backing_disk().fail(Op::kWrite);
  Status status;
  for (size_t i = 0; i <= kMostWaitingEpochs && status; ++i) {
    // This closes the open epoch.
    ASSERT_FALSE(scene.volume().unchecked().upkeep().drain([](auto, auto) { return false; }));
    status = scene.volume().write(ByteRange::at(kSectorSize * (i % 16), kSectorSize), true);
  }
  EXPECT_FALSE(status);
  EXPECT_EQ(scene.report().epochs_waiting, kMostWaitingEpochs);
  scene.backing_disk().inject({});
  scene.crash(Crash::kKill);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(1)));
  EXPECT_SUCCEEDS(scene.volume().drain());
}

TEST(Journaled, TheBackingIsNeverOlderThanTheMaximumAgeThoughWritesNeverPause) {
  Simulation simulation(7);
  Scene scene(simulation, journaled_hardware(1024, 1_MiB));
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.writeback_percent = 40;
  settings.writeback_max_age = Duration(10s);
  ASSERT_SUCCEEDS(scene.start(settings));
  Duration oldest{};
  for (const TimePoint end = simulation.now() + 1min; simulation.now() < end;) {
    ASSERT_SUCCEEDS(scene.volume().write(block(simulation.chance().below(64)), true));
    const WallTime now = simulation.wall_time();
    const WallTime reported = scene.report().behind_since.value_or(now);
    const WallTime stored = header_now(scene).moment;
    oldest = std::max({oldest, age_of(reported, now), age_of(stored, now)});
    simulation.sleep(50ms);
  }
  EXPECT_GT(oldest, 5s);
  EXPECT_LE(oldest, 10s);
}

TEST(Journaled, AServerThatHasLostTheDiskWritesNothingMore) {
  // While it is idle with dirty data, in the middle of an epoch, and in writethrough mode.
  for (const uint64_t writes_before : std::array<uint64_t, 4>{0, 1, 4, UINT64_MAX}) {
    Simulation simulation(8);
    Scene scene(simulation, journaled_hardware());
    const bool writes_through = writes_before == UINT64_MAX;
    ASSERT_SUCCEEDS(scene.start(passive(writes_through ? Mode::kWritethrough : Mode::kWriteback)));
    write_passes(scene, 1);

    Disk& backing = scene.backing_disk();
    const uint64_t last_write = backing.count(Op::kWrite) + (writes_through ? 0 : writes_before);
    const auto lose_disk = [&] {
      JournalHeader header = header_now(scene);
      header.owner = Uuid::generate(simulation);
      header.host = "other";
      put_header(scene, header);
      simulation.sleep(kOwnerCheckInterval);
    };
    if (backing.count(Op::kWrite) == last_write) lose_disk();
    scene.on_change = [&] {
      if (backing.count(Op::kWrite) == last_write && header_now(scene).host.empty()) lose_disk();
    };
    EXPECT_EQ(errno_of(writes_through ? scene.volume().write(block(0)) : scene.volume().drain()),
              ESTALE);
    EXPECT_EQ(backing.count(Op::kWrite), last_write);
    EXPECT_TRUE(simulation.logged("now belongs to cache"));
    EXPECT_EQ(errno_of(scene.volume().read(block(0))), ESTALE);
    EXPECT_EQ(errno_of(scene.volume().flush()), ESTALE);
  }
}

TEST(Journaled, AServerThatOnlyReadsLearnsThatItHasLostTheDisk) {
  Simulation simulation(9);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  JournalHeader header = header_now(scene);
  ++header.tenure;
  put_header(scene, header);
  EXPECT_TRUE(simulation.eventually([&] { return !scene.volume().read(block(0)); }, 10s));
}

TEST(Journaled, AnOlderCopyOfTheCacheIsRefused) {
  Simulation simulation(10);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  write_passes(scene, 1);
  const Medium copy = scene.cache_disk().medium();
  ASSERT_SUCCEEDS(scene.volume().drain());
  write_passes(scene, 1);
  scene.crash(Crash::kKill);
  scene.cache_disk().set_medium(copy);
  const Status started = scene.start(passive(Mode::kWriteback));
  ASSERT_EQ(errno_of(started), ESTALE);
  EXPECT_TRUE(started.error().message.find("older copy") != std::string::npos);
}

TEST(Journaled, SoIsOneFromEarlyInABacklogDuringWhichAnEpochWasNearlyAlwaysSealed) {
  Simulation simulation(14);
  const Hardware hardware = journaled_hardware();
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  write_passes(scene, 7);
  ASSERT_SUCCEEDS(scene.volume().flush());
  simulation.sleep(std::chrono::seconds(11));
  const Medium copy = scene.cache_disk().medium();
  scene.backing_disk().inject([&](const Operation& operation) {
    const bool is_in_place =
        operation.op == Op::kWrite && operation.range.end <= hardware.backings[0].size;
    return Fault{.delay = std::chrono::seconds(is_in_place ? 3 : 0)};
  });
  ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
  const TimePoint end = simulation.now() + std::chrono::seconds(15);
  const auto goes_on = [&](ByteCount, ByteCount) { return simulation.now() < end; };
  ASSERT_EQ(errno_of(scene.volume().unchecked().upkeep().drain(goes_on)), ECANCELED);
  scene.crash(Crash::kPowerCut);
  scene.cache_disk().set_medium(copy);
  const Status started = scene.start(passive(Mode::kWriteback));
  ASSERT_EQ(errno_of(started), ESTALE);
  EXPECT_NE(started.error().message.find("older copy"), std::string::npos)
      << started.error().message;
}

TEST(Journaled, ACleanCopyOfTheCacheThatStartsEmptyIsRefused) {
  Simulation simulation(10);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.stop());
  const Medium copy = scene.cache_disk().medium();
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  write_passes(scene, 1);
  Remains remains = scene.remains(Crash::kKill, simulation.chance());
  remains.caches[0] = copy;
  remains.notes = {};
  scene.restore(remains);
  damage_first(scene.cache_disk(), Structure::Kind::kManifest);
  EXPECT_EQ(errno_of(scene.start(passive(Mode::kWriteback))), ESTALE);
  EXPECT_TRUE(simulation.logged("starts empty"));
}

TEST(Journaled, ARetirementSendsItsEpochsInOrderAndMayBeCutShort) {
  Simulation simulation(11);
  Scene scene(simulation, journaled_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  write_passes(scene, 2);
  scene.cache_disk().fail(Op::kWrite);
  Tally tally;
  scene.cut_everywhere(tally);
  for (uint64_t i = 0; i < 16; ++i) ASSERT_SUCCEEDS(scene.volume().write(block(i * 2)));
  ASSERT_SUCCEEDS(scene.volume().flush());
  ASSERT_TRUE(scene.retired());
  ASSERT_SUCCEEDS(scene.volume().write(block(100), true));
  ASSERT_SUCCEEDS(scene.volume().drain());
  EXPECT_GT(tally.takeovers.replays, 4U);
  EXPECT_FALSE(header_now(scene).is_behind);
}

}  // namespace
}  // namespace bcache::sim
