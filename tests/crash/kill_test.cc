// What a kill leaves when the stage is missing, damaged or full. The trials cover the sound one.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

class Kill : public testing::Test {
 protected:
  void start() { ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback))); }
  uint64_t commits() { return scene_.cache().report().counters[CacheCounter::kCommits]; }
  Status flush() { return scene_.volume().unchecked().flush(); }

  void write_some() {
    for (uint64_t number = 0; number < 6; ++number)
      ASSERT_SUCCEEDS(scene_.volume().write(block(number * 3)));
  }

  // The model then expects no more than a power cut leaves.
  void kill_and(const std::function<void(Ram&)>& harm) {
    Remains left = scene_.remains(Crash::kKill, simulation_.chance());
    left.models[0] = scene_.model().crashed(Crash::kPowerCut);
    harm(left.ram);
    scene_.pull_plug();
    scene_.restore(std::move(left));
    start();
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, tiny_hardware()};
};

TEST_F(Kill, LosesNoWriteThoughNoneWasCommitted) {
  start();
  ASSERT_SUCCEEDS(scene_.volume().write(block(100), true));
  const uint64_t before = commits();
  write_some();
  EXPECT_EQ(commits(), before);
  scene_.crash(Crash::kKill);
  start();
  EXPECT_SUCCEEDS(scene_.volume().read_everything());
  EXPECT_SUCCEEDS(flush());
  EXPECT_EQ(scene_.notes().ram().shared.size(), 1U);
  ASSERT_SUCCEEDS(scene_.stop());
  EXPECT_TRUE(scene_.notes().ram().shared.empty());
}

TEST_F(Kill, WithoutTheStageOneFlushFailsHoweverLateItComes) {
  start();
  write_some();
  kill_and([](Ram& ram) { ram.shared.clear(); });
  scene_.crash(Crash::kKill);
  start();
  EXPECT_SUCCEEDS(scene_.volume().drain());
  ASSERT_SUCCEEDS(scene_.stop());
  start();
  EXPECT_TRUE(flush().failed_with(Reason::kWritesLost));
  EXPECT_SUCCEEDS(flush());
  EXPECT_SUCCEEDS(scene_.volume().read_everything());
  scene_.crash(Crash::kKill);
  start();
  EXPECT_SUCCEEDS(flush());
}

TEST_F(Kill, ADamagedStageIsALossAndNeverWrongData) {
  start();
  const std::vector<std::function<void(ByteVector&)>> harms = {
      [](ByteVector& stage) { stage.resize(100); },
      [](ByteVector& stage) { stage.resize((8_KiB).value + 1); },
      [](ByteVector& stage) { stage.resize(stage.size() - (16_KiB).value); },
      [](ByteVector& stage) { stage[0] ^= 1; },
      [](ByteVector& stage) { std::fill(stage.begin() + (8_KiB).value, stage.end(), 0); },
      [](ByteVector& stage) { std::fill(stage.begin() + 8, stage.end(), 0xff); }};
  for (const auto& harm : harms) {
    write_some();
    kill_and([&](Ram& ram) { harm(ram.shared.begin()->second); });
    EXPECT_FALSE(flush());
    EXPECT_SUCCEEDS(scene_.volume().read_everything());
  }
}

TEST_F(Kill, ALossIsReportedAgainIfTheReportMayNotHaveArrived) {
  start();
  write_some();
  kill_and([](Ram& ram) { ram.shared.clear(); });
  EXPECT_FALSE(flush());
  scene_.crash(Crash::kKill);
  start();
  EXPECT_FALSE(flush());
}

TEST_F(Kill, ALossOutlastsAStopThoughTheStageDoesNot) {
  start();
  write_some();
  kill_and([](Ram& ram) { ram.shared.clear(); });
  ASSERT_SUCCEEDS(scene_.volume().drain());
  ASSERT_SUCCEEDS(scene_.stop());
  kill_and([](Ram& ram) { ram.shared.clear(); });
  EXPECT_FALSE(flush());
}

TEST_F(Kill, AFlushThatFailsAtTheNextStartIsTheClientsToo) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  write_some();
  scene_.crash(Crash::kKill);
  scene_.backing_disk().inject([has_failed = false](const Operation& operation) mutable {
    return Fault{operation.op == Op::kFlush && !std::exchange(has_failed, true) ? EIO : 0};
  });
  start();
  EXPECT_FALSE(flush());
  EXPECT_SUCCEEDS(flush());
}

// Some records are not for replaying twice in a row.
TEST_F(Kill, TwoStagedEntriesThatAStartHasMadeOneAreNotReplayedAgain) {
  start();
  write_some();
  scene_.cache_disk().inject(
      [](const Operation&) { return Fault{.delay = std::chrono::seconds(1)}; });
  std::optional<Remains> left;
  scene_.in_parallel(2, [&](uint64_t thread) {
    if (thread == 0) return flush().ignore();
    simulation_.sleep(std::chrono::milliseconds(1));
    ASSERT_SUCCEEDS(scene_.volume().write(block(1)));
    left = scene_.remains(Crash::kKill, simulation_.chance());
  });
  const std::string name = left->ram.shared.begin()->first;
  scene_.pull_plug();
  scene_.restore(std::move(*left));

  std::optional<ByteVector> stage;  // As the start leaves it.
  scene_.on_change = [&] {
    if (const Ram ram = scene_.notes().ram(); ram.shared.contains(name))
      stage = ram.shared.at(name);
  };
  std::vector<std::string> damage;
  const Superblock superblock = *read_superblock(*scene_.devices()[0], damage);
  start();
  EXPECT_SUCCEEDS(scene_.volume().read_everything());
  scene_.on_change = nullptr;  // The server outlives what that refers to.
  int replayable = 0;
  for (uint64_t sequence = 1; sequence < 100; ++sequence) {
    const std::optional<Staged> staged = Staged::read(*stage, superblock, sequence);
    replayable += staged && !staged->records.empty() ? 1 : 0;
  }
  EXPECT_EQ(replayable, 1);
}

TEST_F(Kill, ARebootFailsNoFlush) {
  start();
  write_some();
  scene_.crash(Crash::kPowerCut);
  start();
  EXPECT_SUCCEEDS(flush());
}

TEST_F(Kill, WithNoRoomForAStageEachWriteIsCommitted) {
  for (const ByteCount room : {0_KiB, 8_KiB}) {
    kill_and([&](Ram& ram) { ram.room = room; });
    const uint64_t before = commits();
    write_some();
    EXPECT_GE(commits(), before + 6);
    scene_.crash(Crash::kKill);
    start();
    EXPECT_SUCCEEDS(scene_.volume().read_everything());
    EXPECT_SUCCEEDS(flush());
  }
}

TEST_F(Kill, WhatTheBackingHasDroppedIsStillReportedAfterIt) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  write_some();
  scene_.backing_disk().inject([](const Operation& operation) {
    return operation.op == Op::kFlush ? Fault{EIO, Effect::kLose} : Fault();
  });
  ASSERT_FALSE(scene_.volume().drain());
  scene_.crash(Crash::kKill);
  start();
  EXPECT_FALSE(flush());
  EXPECT_SUCCEEDS(flush());
}

}  // namespace
}  // namespace bcache::sim
