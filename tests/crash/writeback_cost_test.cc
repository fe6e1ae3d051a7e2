// What writeback costs, in requests, index nodes and time, and whether its estimates say so.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Hardware journaled(uint64_t buckets, ByteCount size, ByteCount reserved) {
  Hardware hardware = tiny_hardware(buckets, size);
  hardware.geometry.generation_bits = 16;
  hardware.reserved = reserved;
  return hardware;
}

// Each to a place of its own, all over the volume. `count` is a power of two.
void scatter(Scene& scene, uint64_t count, ByteCount stride, ByteCount length) {
  Client client;
  const ByteVector data(length.value, 1);
  for (uint64_t i = 0; i < count; ++i) {
    ASSERT_SUCCEEDS(
        scene.volume().unchecked().write(client, stride * (i * 2654435761 % count), data, false));
    scene.simulation().note_progress();
  }
}

// When each write of the header begins, from now on.
void note_header_writes(Scene& scene, ByteCount backing_end, std::vector<TimePoint>& times) {
  scene.backing_disk().inject([&scene, backing_end, &times](const Operation& operation) {
    if (operation.op == Op::kWrite && operation.range.end == backing_end)
      times.push_back(scene.simulation().now());
    return Fault();
  });
}

TEST(WritebackCost, ATrimOfPartOfAnObjectOrOfAKnownHoleSendsNothing) {
  Simulation simulation(1);
  Hardware hardware = journaled(256, 4_MiB, 1_MiB);
  hardware.backings[0].preferred_block = 64_KiB;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  for (uint64_t i = 0; i < 50; ++i) ASSERT_SUCCEEDS(scene.volume().trim(block(i * 16 + 3, 2)));
  ASSERT_SUCCEEDS(scene.volume().drain());
  EXPECT_EQ(scene.count(VolumeCounter::kEpochsSent), 0U);

  ASSERT_SUCCEEDS(scene.volume().trim(block(15, 34)));
  EXPECT_EQ(scene.report().dirty, 128_KiB);
  ASSERT_SUCCEEDS(scene.volume().drain());
  ASSERT_SUCCEEDS(scene.volume().trim(block(16, 32)));
  EXPECT_EQ(scene.report().dirty, 0_B);
}

TEST(WritebackCost, TheHeaderOfAnObjectStoreIsWrittenOnceASecondAndNoClientWaitsForThat) {
  Simulation simulation(2);
  simulation.stop_preempting();
  Hardware hardware = journaled(1024, 1_MiB, 256_KiB);
  hardware.backings[0].is_object_store = true;
  Scene scene(simulation, hardware);
  std::vector<TimePoint> times;
  note_header_writes(scene, 1_MiB + 256_KiB, times);
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;
  settings.writeback_percent = 0;
  settings.writeback_delay = Duration();
  ASSERT_SUCCEEDS(scene.start(settings));
  const TimePoint started = simulation.now();
  Duration longest{};
  for (uint64_t i = 0; i < 300; ++i) {
    const TimePoint began = simulation.now();
    ASSERT_SUCCEEDS(scene.volume().write(block(i % 256), true));
    longest = std::max(longest, simulation.now() - began);
    simulation.sleep(100ms);
  }
  ASSERT_SUCCEEDS(scene.volume().drain());
  // The epochs have grown, and left no backlog.
  EXPECT_LT(to_seconds(simulation.now() - started), 37);
  ASSERT_SUCCEEDS(scene.stop());
  EXPECT_LT(to_seconds(longest), 0.2);
  ASSERT_GT(times.size(), 20U);
  for (size_t i = 1; i < times.size(); ++i) ASSERT_GE(to_seconds(times[i] - times[i - 1]), 1) << i;
}

TEST(WritebackCost, AHandoverOfAnObjectStoreStallsNoWriteForASecond) {
  Simulation simulation(3);
  simulation.stop_preempting();
  Hardware hardware = journaled(1024, 1_MiB, 256_KiB);
  hardware.backings[0].is_object_store = true;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  std::optional<Status> offered;
  std::unique_ptr<Thread> command;
  Duration longest{};
  for (uint64_t i = 0; !offered; ++i) {
    if (i == 200) {
      command = simulation.spawn(
          "handover", [&] { offered = scene.volume().unchecked().handover().offer({}); });
    }
    const TimePoint began = simulation.now();
    ASSERT_SUCCEEDS(scene.volume().write(block(i % 256), true));
    longest = std::max(longest, simulation.now() - began);
    simulation.sleep(10ms);
  }
  EXPECT_SUCCEEDS(*offered);
  EXPECT_LT(to_seconds(longest), 1);
}

// The larger index does not fit in memory, and each epoch has keys in most of its leaves.
TEST(WritebackCost, ADrainOfManyEpochsReadsEachIndexNodeOnlyAFewTimes) {
  Simulation simulation(4);
  simulation.stop_preempting();
  constexpr uint64_t kWrites = 16384;
  Scene scene(simulation, journaled(4096, 1_KiB * kWrites, 128_KiB));
  Settings settings = passive(Mode::kWriteback);
  settings.memory = 512_KiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  scatter(scene, kWrites, 1_KiB, 512_B);
  const CacheReport before = scene.cache().report();
  const uint64_t epochs = scene.report().epochs_waiting;
  ASSERT_GT(epochs, 64U);
  ASSERT_SUCCEEDS(scene.volume().unchecked().upkeep().drain([&](ByteCount, ByteCount) {
    simulation.note_progress();
    return true;
  }));
  const uint64_t reads = scene.cache().report().counters[CacheCounter::kNodeReads] -
                         before.counters[CacheCounter::kNodeReads];
  EXPECT_GT(reads, before.index.nodes);
  EXPECT_LT(reads, before.index.nodes * epochs / 2) << before.index.nodes << " " << epochs;
}

TEST(WritebackCost, TheTimeLeftCountsWholeObjectsAndTheJournal) {
  for (const ByteCount reserved : {0_B, 1_MiB}) {
    for (const ByteCount length : {4_KiB, 64_KiB}) {
      Simulation simulation(5);
      simulation.stop_preempting();
      Hardware hardware = journaled(1024, 16_MiB, reserved);
      hardware.backings[0].preferred_block = 64_KiB;
      Scene scene(simulation, hardware);
      ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
      scatter(scene, 128, 128_KiB, length);
      scene.backing_disk().inject([](const Operation& operation) {
        const bool is_data = operation.op == Op::kWrite && operation.background;
        return Fault{.delay =
                         10ms * static_cast<int>(is_data ? operation.range.length() / 1_KiB : 0)};
      });

      struct Estimate {
        TimePoint when;
        double by_status;
        double by_meter;
      };
      std::vector<Estimate> estimates;
      const TimePoint began = simulation.now();
      const auto ratio = [](ByteCount a, ByteCount b) {
        return static_cast<double>(a.value) / static_cast<double>(b.value);
      };
      ASSERT_SUCCEEDS(scene.volume().unchecked().upkeep().drain([&](auto done, auto total) {
        simulation.note_progress();
        const VolumeReport report = scene.report();
        const double elapsed = to_seconds(simulation.now() - began);
        if (elapsed < 10 || !report.dirty) return true;
        estimates.push_back({simulation.now(),
                             ratio(report.writeback_unsent, report.writeback_throughput),
                             ratio(total - done, done) * elapsed});
        return true;
      }));
      ASSERT_GT(estimates.size(), 100U);
      for (const Estimate& estimate : estimates) {
        const double truth = to_seconds(simulation.now() - estimate.when);
        ASSERT_NEAR(estimate.by_status, truth, truth / 5 + 2)
            << reserved.value << " " << length.value;
        ASSERT_NEAR(estimate.by_meter, truth, truth / 5 + 2)
            << reserved.value << " " << length.value;
      }
    }
  }
}

}  // namespace
}  // namespace bcache::sim
