// The simulator's own parts: a proof is only as good as they are.
#include <gtest/gtest.h>

#include <set>

#include "tests/support/memory_backing.h"
#include "tests/support/memory_device.h"
#include "tests/support/simulation.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

std::string interleaving(uint64_t seed) {
  Simulation simulation(seed);
  Mutex mutex;
  std::string order;
  std::vector<std::unique_ptr<Thread>> threads;
  for (const char name : {'a', 'b', 'c'}) {
    threads.push_back(simulation.spawn("writer", [&, name] {
      for (int i = 0; i < 50; ++i) {
        const Lock lock(mutex);
        order += name;
      }
    }));
  }
  threads.clear();
  return order;
}

TEST(Simulation, TheSeedDecidesTheInterleaving) {
  EXPECT_EQ(interleaving(1), interleaving(1));
  EXPECT_NE(interleaving(1), interleaving(2));
}

TEST(Simulation, AnInnerOneFreezesTheOuter) {
  Simulation outer(1);
  const TimePoint start = outer.now();
  std::string order;
  outer.spawn("nesting", [&] { order = interleaving(7); }).reset();
  EXPECT_EQ(outer.now(), start);
  EXPECT_EQ(order, interleaving(7));
}

TEST(SimulationDeathTest, ReportsADeadlockAndWhoWaits) {
  const auto deadlock = [] {
    Simulation simulation(5);
    Mutex mutex;
    const Lock lock(mutex);
    simulation.spawn("late", [&] { const Lock second(mutex); }).reset();
  };
  EXPECT_DEATH(deadlock(), "late#1 waits for a Mutex held by main.*seed 5 failed: deadlock");
}

TEST(SimulationDeathTest, ReportsAWaitThatOnlyEverTimesOut) {
  const auto hang = [] {
    Simulation simulation(5);
    Mutex mutex;
    Condition never;
    for (Lock lock(mutex);;) never.wait(lock, simulation.now() + 1s);
  };
  EXPECT_DEATH(hang(), "failed: hang");
}

TEST(SimulationDeathTest, ReportsAMutexHeldAcrossIo) {
  const auto hold = [] {
    const Simulation simulation(5);
    MemoryDevice device({.size = 1_MiB});
    Mutex mutex;
    const Lock lock(mutex);
    device.flush().ignore();
  };
  EXPECT_DEATH(hold(), "held across I/O");
}

TEST(Medium, ACutLeavesEachSectorAnyVersionSinceTheFlush) {
  Medium medium;
  for (const uint8_t version : {1, 2, 3, 4}) {
    medium.write(0_B, ByteVector(1024, version));
    if (version == 2) medium.flush(medium.mark());
  }
  Random random(1);
  std::set<std::pair<int, int>> seen;
  for (int i = 0; i < 1000; ++i) {
    const ByteVector left = medium.after_cut(random).visible().read({0_B, 1_KiB});
    seen.emplace(left.front(), left.back());
  }
  EXPECT_EQ(seen.size(), 9U);
  EXPECT_EQ(*seen.begin(), std::pair(2, 2));
  EXPECT_EQ(medium.visible().read({0_B, 1_KiB}), ByteVector(1024, 4));
}

TEST(Medium, ACutLeavesWhatWasIntendedAsItLeavesWhatWasStored) {
  Random random(1);
  Medium medium;
  const ByteVector right = random.bytes(4_KiB);
  medium.miswrite(0_B, random.bytes(4_KiB), right);
  medium.write(4_KiB, random.bytes(4_KiB));
  std::set<bool> seen;
  for (int cut = 0; cut < 50; ++cut) {
    const Medium left = medium.after_cut(random);
    const bool arrived = left.visible().read({0_B, 512_B}) != ByteVector(512);
    EXPECT_EQ(left.is_corrupt({0_B, 512_B}), arrived);
    EXPECT_FALSE(left.is_corrupt({4_KiB, 8_KiB}));
    seen.insert(arrived);
  }
  EXPECT_EQ(seen.size(), 2U);
  medium.write(0_B, right);
  EXPECT_FALSE(medium.is_corrupt({0_B, 8_KiB}));
}

TEST(Disk, AFlushDoesNotCoverAWriteThatEndsAfterItBegan) {
  Simulation simulation(1);
  Disk disk("disk", {}, 0s);
  disk.inject([](const Operation& operation) {
    return Fault{.delay = operation.op == Op::kFlush ? 2s : 1s};
  });
  auto flusher = simulation.spawn("flusher", [&] { EXPECT_TRUE(disk.flush()); });
  EXPECT_TRUE(disk.write(0_B, ByteVector(512, 1)));
  flusher.reset();
  disk.cut_power(Survival::kNothing);
  EXPECT_TRUE(is_zero(disk.peek({0_B, 512_B})));
}

TEST(MemoryBacking, ReportsTheHolesOfAHugeSparseImage) {
  MemoryBacking backing({.size = 2048_GiB, .can_report_holes = true});
  ASSERT_TRUE(backing.write(1024_GiB + 1_MiB, ByteVector(8192, 1), Urgency::kClient));
  ASSERT_TRUE(backing.zero(ByteRange::at(1024_GiB, 1_MiB + 4_KiB), {}, Urgency::kClient));
  const auto runs = backing.block_status({ByteRange::at(1024_GiB, 1_GiB)}, Urgency::kClient);
  ASSERT_TRUE(runs);
  ASSERT_EQ(runs->size(), 3U);
  EXPECT_TRUE(runs->front().hole && runs->back().hole && !(*runs)[1].hole);
  EXPECT_EQ((*runs)[1].range, ByteRange::at(1024_GiB + 1_MiB + 4_KiB, 4_KiB));
}

}  // namespace
}  // namespace bcache::sim
