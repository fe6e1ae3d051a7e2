// Situations that random trials would seldom reach, or could not judge.
#include "engine/store/formatter.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

constexpr std::array kCachingModes = {Mode::kWriteback, Mode::kWritethrough, Mode::kWritearound};

TEST(PowerCut, SixteenWritersBesideAFlusherLoseNothingFlushed) {
  Tally tally;
  for (const Mode mode : kCachingModes) {
    Simulation simulation(static_cast<uint64_t>(mode));
    Scene scene(simulation, tiny_hardware(32, 128_KiB));
    ASSERT_SUCCEEDS(scene.start(passive(mode)));
    scene.cut_everywhere(tally);
    uint64_t writing = 16;
    const auto flusher = simulation.spawn("flusher", [&] {
      for (; writing > 0; simulation.sleep(10us)) EXPECT_SUCCEEDS(scene.volume().flush());
    });
    scene.in_parallel(writing, [&](uint64_t) {
      for (uint64_t i = 0; i < scaled(8); ++i) {
        EXPECT_SUCCEEDS(scene.volume().write(block(simulation.chance().below(30), 2)));
        simulation.sleep(simulation.chance().below(Duration(1ms)));
      }
      --writing;
    });
  }
  EXPECT_GE(tally.cuts, scaled(400));
}

TEST(PowerCut, AWriteOfOneMebibyteIsWholeOrAbsent) {
  Tally tally;
  for (uint64_t seed = 0; seed < scaled(3); ++seed) {
    Simulation simulation(seed);
    Scene scene(simulation, tiny_hardware(256, 1088_KiB));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    scene.cut_everywhere(tally);
    ASSERT_SUCCEEDS(scene.volume().write(ByteRange::at(1536_B, kAtomicWrite), true));
    EXPECT_EQ(scene.count(VolumeCounter::kAbsorbedWrites), 1U);
  }
  EXPECT_GT(tally.cuts, 64U);
}

TEST(PowerCut, ACachedBlockOverwrittenAroundTheCacheAgreesWithTheBacking) {
  Tally tally;
  for (const Mode mode : {Mode::kWritearound, Mode::kNone}) {
    for (const bool was_dirty : {false, true}) {
      Simulation simulation(tally.cuts);
      Scene scene(simulation, tiny_hardware(32, 64_KiB));
      ASSERT_SUCCEEDS(scene.start(passive(was_dirty ? Mode::kWriteback : Mode::kWritethrough)));
      ASSERT_SUCCEEDS(scene.volume().write(block(3), true));
      ASSERT_SUCCEEDS(scene.reconfigure(passive(mode)));
      scene.cut_everywhere(tally);
      ASSERT_SUCCEEDS(scene.volume().write(block(3)));
      ASSERT_SUCCEEDS(scene.volume().read(block(3)));
      simulation.sleep(1s);
      ASSERT_SUCCEEDS(scene.volume().flush());
    }
  }
  EXPECT_GT(tally.cuts, 16U);
}

TEST(PowerCut, AWriteAroundTheCacheCarriesNoPieceOfAnUncommittedOne) {
  Tally tally;
  for (uint64_t seed = 0; seed < 8; ++seed) {
    Simulation simulation(seed);
    Scene scene(simulation, tiny_hardware(32, 64_KiB));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    const Cells& cells = scene.volume().cells();
    size_t cell = 2;
    while (!(cells.bytes(cell).begin % kSectorSize)) ++cell;
    // The two writes meet within a sector.
    ASSERT_SUCCEEDS(scene.volume().write(cells.bytes({cell - 2, cell})));
    ASSERT_SUCCEEDS(scene.reconfigure(passive(Mode::kWritearound)));
    scene.cut_everywhere(tally);
    ASSERT_SUCCEEDS(scene.volume().write(cells.bytes(cell)));
  }
  EXPECT_GE(tally.cuts, 8U);
}

TEST(PowerCut, AReformatLeavesTheOldCacheWholeOrAnEmptyOne) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(32, 128_KiB));
  const Remains untouched = scene.remains(Crash::kKill, simulation.chance());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(2, 20), true));
  const Uuid old_cache = scene.cache().report().uuid;
  scene.crash(Crash::kPowerCut);

  std::array<int, 2> outcomes{};
  const auto examine = [&](Remains left, uint64_t seed) {
    Simulation inner(seed);
    left.notes.clear();  // Or the empty cache would be refused for lacking the dirty data.
    Scene after(inner, std::move(left));
    after.backing_id = "another";
    const Status started = after.start(passive(Mode::kWriteback));
    ++outcomes.at(started ? 1 : 0);
    if (started) {
      EXPECT_NE(after.cache().report().uuid, old_cache);
      after.model() = untouched.models[0];
    } else {
      EXPECT_EQ(errno_of(started), ESTALE);
      after.backing_id = scene.backing_id;
      ASSERT_SUCCEEDS(after.start(passive(Mode::kWriteback)));
    }
    EXPECT_SUCCEEDS(after.volume().read_everything());
  };
  Random random(1);
  scene.on_change = [&] {
    for (int i = 0; i < 8; ++i) examine(scene.remains(Crash::kPowerCut, random), random.next());
  };
  ASSERT_SUCCEEDS(format_cache(simulation, scene.devices(), {.geometry = kTinyGeometry}));
  EXPECT_GT(outcomes[0], 0);
  EXPECT_GT(outcomes[1], 0);
}

TEST(PowerCut, AFirstFormatLeavesABlankDeviceOrAWorkingCache) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(32, 64_KiB));
  scene.cache_disk().set_medium({});
  Random random(1);
  std::set<DeviceContent> seen;
  scene.on_change = [&] {
    for (int i = 0; i < 8; ++i) {
      Simulation inner(random.next());
      Scene after(inner, scene.remains(Crash::kPowerCut, random));
      const DeviceContent content = *classify_device(*after.devices()[0]);
      seen.insert(content);
      if (content == DeviceContent::kBlank) continue;
      ASSERT_SUCCEEDS(after.start(passive(Mode::kWriteback)));
      EXPECT_SUCCEEDS(after.volume().read_everything());
    }
  };
  ASSERT_SUCCEEDS(format_cache(simulation, scene.devices(), {.geometry = kTinyGeometry}));
  EXPECT_EQ(seen,
            std::set({DeviceContent::kBlank, DeviceContent::kCache, DeviceContent::kDamagedCache}));
}

TEST(Restart, AFullJournalIsReplayedHoweverOftenThatIsInterrupted) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(64, 512_KiB));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  // Only a checkpoint writes the superblocks, so holding them up fills the journal.
  scene.cache_disk().inject([](const Operation& operation) {
    const bool is_superblock = operation.op == Op::kWrite && operation.range.begin < kHeaderArea;
    return Fault{.delay = is_superblock ? 20s : 0s};
  });
  std::optional<Remains> left;
  {
    const auto writer = simulation.spawn("writer", [&] {
      for (uint64_t i = 0; !left; ++i) {
        scene.volume().write(ByteRange::at(1_KiB * (i * 7 % 500), 512_B), true).ignore();
      }
    });
    simulation.sleep(55s);
    const CacheReport report = scene.cache().report();
    EXPECT_GT(report.journal_used, report.geometry.journal_size / 3);
    left = scene.remains(Crash::kKill, simulation.chance());
    scene.pull_plug();
  }

  uint64_t interruptions = 0;
  for (; left; ++interruptions) {
    scene.restore(*std::exchange(left, std::nullopt));
    scene.on_change = [&, fuse = interruptions]() mutable {
      if (fuse-- != 0) return;
      left = scene.remains(interruptions % 2 == 0 ? Crash::kKill : Crash::kPowerCut,
                           simulation.chance());
      scene.pull_plug();
    };
    const Status started = scene.start(passive(Mode::kWriteback));
    ASSERT_SUCCEEDS(left ? Status() : started);
  }
  scene.on_change = nullptr;
  EXPECT_GT(interruptions, 8U);
  EXPECT_SUCCEEDS(scene.volume().read_everything());
  EXPECT_SUCCEEDS(scene.volume().write(block(0), true));
}

TEST(Restart, TheCacheComesBackWarm) {
  for (const Mode mode : kCachingModes) {
    for (const auto crash : {std::optional<Crash>(), {Crash::kKill}, {Crash::kPowerCut}}) {
      Simulation simulation(1);
      Scene scene(simulation, tiny_hardware(64, 256_KiB));
      ASSERT_SUCCEEDS(scene.start(passive(mode)));
      ASSERT_SUCCEEDS(scene.volume().write(block(5, 10)));
      ASSERT_SUCCEEDS(scene.volume().read_everything());
      // A fill is dropped if background work has its range locked at that moment.
      if (scene.count(VolumeCounter::kMissCollisions) != 0) {
        ASSERT_SUCCEEDS(scene.volume().read_everything());
      }
      simulation.sleep(5s);  // No client flushes.
      if (crash) {
        scene.crash(*crash, Survival::kNothing);
      } else {
        ASSERT_SUCCEEDS(scene.stop());
      }
      ASSERT_SUCCEEDS(scene.start(passive(mode)));
      ASSERT_SUCCEEDS(scene.volume().read_everything());
      EXPECT_EQ(scene.count(VolumeCounter::kHitBytes), (256_KiB).value);
    }
  }
}

TEST(Restart, ARefusalChangesNothingAndKeepsTheDirtyData) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(200, 8), true));
  scene.crash(Crash::kPowerCut);
  const uint64_t changes = scene.changes();

  Settings without_journal = passive(Mode::kWritethrough);
  without_journal.durability = Durability::kNone;
  EXPECT_EQ(errno_of(scene.start(without_journal)), EBUSY);
  const std::string id = std::exchange(scene.backing_id, "another");
  EXPECT_EQ(errno_of(scene.start(passive(Mode::kWriteback))), ESTALE);
  scene.backing_id = id;
  Remains left = scene.remains(Crash::kKill, simulation.chance());
  left.hardware.backings[0].size = 512_KiB;
  scene.restore(left);
  EXPECT_EQ(errno_of(scene.start(passive(Mode::kWriteback))), ESTALE);
  EXPECT_EQ(scene.changes(), changes);

  left.hardware.backings[0].size = 1_MiB;
  scene.restore(left);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  EXPECT_SUCCEEDS(scene.volume().read_everything());
}

TEST(Concurrency, WritesToOneBlockDuringASlowMissAreAllKept) {
  for (uint64_t seed = 0; seed < 30; ++seed) {
    Simulation simulation(seed);
    Hardware hardware = tiny_hardware(32, 64_KiB);
    hardware.backings[0].minimum_block = seed % 2 == 0 ? 1_B : 4_KiB;
    Scene scene(simulation, hardware);
    ASSERT_SUCCEEDS(scene.start(passive(kCachingModes.at(seed % 3))));
    scene.backing_disk().set_latency(20ms);
    // A sector that is cut into cells, so that the writes share even that.
    const Cells& cells = scene.volume().cells();
    size_t first = 0;
    while (cells.bytes(first).length() == kSectorSize) ++first;
    scene.in_parallel(5, [&](uint64_t i) {
      simulation.sleep(simulation.chance().below(Duration(10ms)));
      EXPECT_SUCCEEDS(i < 4 ? scene.volume().write(cells.bytes(first + i))
                            : scene.volume().read(cells.bytes(first).widen_to(4_KiB)));
    });
    EXPECT_SUCCEEDS(scene.volume().read_everything());
    EXPECT_SUCCEEDS(scene.volume().drain());
  }
}

TEST(Concurrency, AReadThatOutlastsAllGenerationsOfItsBucketIsRepeatedAndBlamesNobody) {
  for (uint64_t rounds = 20; rounds < 40; ++rounds) {
    Simulation simulation(rounds);
    Hardware hardware = tiny_hardware(24, 256_KiB);
    hardware.geometry.generation_bits = 2;
    Scene scene(simulation, hardware);
    Settings settings = passive(Mode::kWriteback);
    settings.memory = 64_KiB;  // Too little to keep hot data.
    ASSERT_SUCCEEDS(scene.start(settings));
    ASSERT_SUCCEEDS(scene.volume().write(block(0, 8), true));
    ASSERT_SUCCEEDS(scene.volume().read(block(7)));  // Loads the leaf.
    bool is_stalled = false;
    scene.cache_disk().inject([&](const Operation& operation) {
      const bool stalls = operation.op == Op::kRead && !std::exchange(is_stalled, true);
      return Fault{.delay = stalls ? 1min : 0min};
    });
    auto reader =
        simulation.spawn("client", [&] { EXPECT_SUCCEEDS(scene.volume().read(block(0))); });
    ASSERT_TRUE(simulation.eventually([&] { return is_stalled; }, 1s));
    for (uint64_t i = 0; i < rounds; ++i) ASSERT_SUCCEEDS(scene.volume().write(block(0, 16), true));
    reader.reset();
    EXPECT_EQ(scene.cache().report().devices[0].counters[DeviceCounter::kChecksumErrors], 0U);
  }
}

TEST(Progress, TheSmallestCacheTakesAHundredTimesItsSizeOverASlowBacking) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(20, 1_MiB));
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.writeback_threads = 1;
  ASSERT_SUCCEEDS(scene.start(settings));
  scene.backing_disk().set_latency(20ms);
  for (uint64_t i = 0; i < scaled(100) * 20 * 4; ++i) {
    const TimePoint began = simulation.now();
    ASSERT_SUCCEEDS(scene.volume().write(block(simulation.chance().below(256))));
    ASSERT_LT(simulation.now() - began, 5s);
    ASSERT_SUCCEEDS(i % 100 == 0 ? scene.cache().collect_garbage() : Status());
    simulation.note_progress();
  }
  EXPECT_GT(scene.count(VolumeCounter::kAbsorbedWrites), scaled(100) * 20);
  EXPECT_SUCCEEDS(scene.volume().read_everything());
  EXPECT_SUCCEEDS(scene.volume().drain());
}

TEST(Progress, WritersWaitForAStalledCacheInsteadOfFillingMemory) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(512, 4_MiB));
  const Settings settings = passive(Mode::kWriteback);
  ASSERT_SUCCEEDS(scene.start(settings));
  ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
  scene.cache_disk().inject([](const Operation&) { return Fault{.delay = 1min}; });
  const auto writer = simulation.spawn("writer", [&] {
    for (uint64_t i = 0; i < 1024; ++i) EXPECT_SUCCEEDS(scene.volume().write(block(i)));
  });
  simulation.sleep(50s);
  EXPECT_LE(scene.count(VolumeCounter::kAbsorbedBytes), settings.memory.get().value);
  scene.cache_disk().inject({});
}

TEST(Writeback, ADrainAfterACrashAndAChangeOfModeLeavesExactlyNothingDirty) {
  for (const Mode mode : {Mode::kWritethrough, Mode::kWritearound, Mode::kNone}) {
    Simulation simulation(static_cast<uint64_t>(mode));
    const ByteCount size = 512_KiB + 77_B;
    Scene scene(simulation, tiny_hardware(64, size));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(scene.volume().write({0_B, 1_B}));
    ASSERT_SUCCEEDS(scene.volume().write({size - 1_B, size}));
    for (uint64_t i = 1; i < 40; ++i) {
      ASSERT_SUCCEEDS(scene.volume().write(ByteRange::at(12345_B * i, 333_B * i)));
    }
    ASSERT_SUCCEEDS(scene.volume().flush());
    scene.crash(Crash::kPowerCut);
    ASSERT_SUCCEEDS(scene.start(passive(mode)));
    EXPECT_GT(scene.report().dirty, 0_B);
    ASSERT_SUCCEEDS(scene.volume().drain());
    EXPECT_EQ(scene.report().dirty, 0_B);
    EXPECT_EQ(scene.report().state, VolumeState::kClean);
  }
}

TEST(Writeback, ACutWhileAVolumeIsGivenUpLeavesNothingCountedThatIsGone) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  // The backing has the same, so giving the data up breaks no promise.
  const ByteVector same = scene.backing_disk().peek(block(3));
  Client client;
  ASSERT_SUCCEEDS(scene.volume().unchecked().write(client, block(3).begin, same, true));
  const std::string name = scene.backing_disk().name();
  ASSERT_SUCCEEDS(scene.cache().attacher().release(name));
  std::vector<Remains> cuts;
  scene.on_change = [&] { cuts.push_back(scene.remains(Crash::kKill, simulation.chance())); };
  ASSERT_SUCCEEDS(scene.cache().catalog().remove(name, true));
  scene.on_change = nullptr;
  for (Remains& cut : cuts) {
    scene.restore(std::move(cut));
    // Once the host's note is withdrawn, the dirty data is refused, and has to be given up again.
    if (!scene.start(passive(Mode::kWriteback))) {
      const auto cache =
          CacheSet::open(simulation, scene.notes(), scene.devices(), passive(Mode::kWriteback));
      ASSERT_SUCCEEDS(cache.status());
      ASSERT_SUCCEEDS((*cache)->catalog().remove(name, true));
      ASSERT_SUCCEEDS((*cache)->stop());
    }
    scene.crash(Crash::kKill);
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(scene.volume().drain());
    EXPECT_EQ(scene.report().dirty, 0_B);
  }
}

TEST(Writeback, DataReachesTheBackingByItsMaximumAgeThoughReadsNeverPause) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(1024, 4_MiB));
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.writeback_percent = 40;
  settings.writeback_max_age = Duration(1min);
  ASSERT_SUCCEEDS(scene.start(settings));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 256)));
  const TimePoint written = simulation.now();
  while (scene.report().dirty) {
    ASSERT_LT(simulation.now() - written, 62s);
    ASSERT_SUCCEEDS(scene.volume().read(block(simulation.chance().below(1024))));
    simulation.sleep(5ms);
  }
  EXPECT_GT(simulation.now() - written, settings.writeback_delay.get());
  const Model::Watch watch(scene.model());
  EXPECT_SUCCEEDS(scene.model().check_backing(watch, scene.backing_disk().medium().durable()));
}

TEST(Writeback, AFixedRateHoldsThoughTheClientsAreIdle) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(256));
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.writeback_delay = Duration();
  settings.writeback_rate = 16_KiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  for (uint64_t i = 0; i < 256; i += 2) ASSERT_SUCCEEDS(scene.volume().write(block(i)));
  simulation.sleep(10s);
  EXPECT_NEAR(static_cast<double>(scene.count(VolumeCounter::kBackingWriteBytes)), 160 << 10,
              32 << 10);
}

TEST(Writeback, WritesWholeBackingBlocksOfTheSizeSet) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware());
  Settings settings = passive(Mode::kWriteback);
  settings.backing_block = 32_KiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  for (const uint64_t number : {9, 13, 70}) ASSERT_SUCCEEDS(scene.volume().write(block(number)));
  std::set<std::pair<ByteCount, ByteCount>> written;
  scene.backing_disk().inject([&](const Operation& operation) {
    if (operation.op == Op::kWrite) written.emplace(operation.range.begin, operation.range.end);
    return Fault();
  });
  ASSERT_SUCCEEDS(scene.volume().drain());
  scene.backing_disk().inject({});
  EXPECT_TRUE(written == decltype(written)({{32_KiB, 64_KiB}, {256_KiB, 288_KiB}}));
}

TEST(Volumes, TheLimitIsReachedAndKeptThroughARestart) {
  Simulation simulation(1);
  Scene scene(simulation, Hardware::with({.bucket_size = 512_KiB}, 64, {.size = 1_MiB}));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  for (size_t i = 1; i < 1024; ++i) {
    ASSERT_SUCCEEDS(scene.cache().thin_volumes().create(std::to_string(i), 1_MiB));
  }
  scene.crash(Crash::kPowerCut);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  EXPECT_EQ(scene.cache().report().volumes.size(), 1024U);
  EXPECT_EQ(errno_of(scene.cache().thin_volumes().create("one more", 1_MiB)), EMFILE);
  ASSERT_SUCCEEDS(scene.cache().catalog().remove("7", false));
  EXPECT_SUCCEEDS(scene.cache().thin_volumes().create("one more", 1_MiB));
}

TEST(GarbageCollection, CarriesHotBlocksOutOfBucketsThatAreMostlyCold) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(128, 8_MiB));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  constexpr uint64_t kHot = 16;
  uint64_t hot_misses = 0;
  // The scan goes through the cache three times over.
  for (uint64_t cold = 0; cold < 1536; ++cold) {
    ASSERT_SUCCEEDS(scene.volume().read(block(512 + cold)));
    if (cold % 4 != 0) continue;
    const uint64_t before = scene.count(VolumeCounter::kMisses);
    ASSERT_SUCCEEDS(scene.volume().read(block(cold / 4 % kHot * 4)));
    hot_misses += scene.count(VolumeCounter::kMisses) - before;
  }
  EXPECT_EQ(hot_misses, kHot);
  EXPECT_GT(scene.cache().report().counters[CacheCounter::kCarriedBytes], 0U);
}

TEST(GarbageCollection, APassThatIsNotAwaitedEndsInTheBackground) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 8)));
  const auto give_up = [](ByteCount, ByteCount) { return false; };
  EXPECT_EQ(errno_of(scene.cache().collect_garbage(give_up)), ECANCELED);
  EXPECT_TRUE(simulation.eventually(
      [&] { return scene.cache().report().counters[CacheCounter::kGcRuns] > 0; }, 5s));
}

TEST(SectorSizes, EveryPairingOfCacheAndBackingWorks) {
  for (const ByteCount cache_sector : {512_B, 4_KiB}) {
    for (const ByteCount backing_sector : {512_B, 4_KiB}) {
      Plan plan = Plan::lengthy(cache_sector.value + backing_sector.value * 2);
      plan.requests = scaled(300) + 20;
      GeometryRequest geometry = kTinyGeometry;
      geometry.block_size = cache_sector;
      plan.hardware = Hardware::with(
          geometry, 32, {.size = 512_KiB, .minimum_block = backing_sector, .can_trim = true});
      plan.hardware.caches[0].alignment = plan.hardware.caches[0].block_size = cache_sector;
      Tally tally;
      run_trial(plan, tally);
      EXPECT_GT(tally.volumes[VolumeCounter::kWrites], 0U);
    }
  }
}

}  // namespace
}  // namespace bcache::sim
