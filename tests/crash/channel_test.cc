// Backings that are slow, busy, silent or refusing, or come back as another disk.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Hardware remote_hardware(PluginHabits habits = {}, ByteCount size = 1_MiB) {
  Hardware hardware = tiny_hardware(128, size);
  hardware.kind = DiskKind::kRemote;
  hardware.may_hang = true;
  hardware.backings[0].parallelism = 16;
  hardware.plugin = habits;
  hardware.plugin.can_be_lost = true;
  return hardware;
}

Duration time_of(Simulation& simulation, const std::function<void()>& work) {
  const TimePoint began = simulation.now();
  work();
  return simulation.now() - began;
}

BackingState state_of(Scene& scene) { return scene.report().health.state; }

TEST(SlowBacking, ALongWriteOverANarrowLinkIsSentOnceAndIsNoOutage) {
  for (const ByteCount rate : {400_KiB, 128_KiB}) {
    Simulation simulation(1);
    Hardware hardware =
        Hardware::with({.bucket_size = 512_KiB}, 128, {.size = 32_MiB, .preferred_block = 32_MiB});
    hardware.may_hang = hardware.plugin.can_be_lost = true;
    Scene scene(simulation, hardware);
    Settings settings = passive(Mode::kWriteback);
    settings.memory = 256_MiB;
    ASSERT_SUCCEEDS(scene.start(settings));
    ASSERT_SUCCEEDS(scene.volume().write(block(0)));
    bool was_called_slow = false;
    scene.backing_disk().inject([&](const Operation& operation) {
      if (operation.op != Op::kWrite) return Fault();
      simulation.wait_for_io(operation.range.length() / rate * 1s);
      was_called_slow = state_of(scene) == BackingState::kSlow;
      return Fault();
    });
    EXPECT_SUCCEEDS(scene.volume().drain());
    EXPECT_EQ(scene.backing_disk().count(Op::kWrite), 1U);
    EXPECT_TRUE(was_called_slow);
    EXPECT_FALSE(simulation.logged("does not answer"));
  }
}

TEST(SlowBacking, AWriteThatSucceedsAfterItWasGivenUpOnIsNotSentAgain) {
  Simulation simulation(1);
  Scene scene(simulation, remote_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0)));
  scene.backing_disk().inject([](const Operation& operation) {
    return Fault{.delay = operation.op == Op::kWrite ? 90s : 0s};
  });
  EXPECT_EQ(errno_of(scene.volume().drain()), kNoAnswer);
  simulation.sleep(1min);
  EXPECT_SUCCEEDS(scene.volume().drain());
  EXPECT_EQ(scene.backing_disk().count(Op::kWrite), 1U);
}

TEST(SlowBacking, OneThatTakesLongerThanAnOutageForEveryRequestIsServed) {
  Simulation simulation(1);
  Scene scene(simulation, remote_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  scene.backing_disk().set_distance(12s);
  EXPECT_SUCCEEDS(scene.volume().read(block(0)));
  const uint64_t reads = scene.backing_disk().count(Op::kRead);
  for (uint64_t i = 1; i <= 10; ++i) EXPECT_SUCCEEDS(scene.volume().read(block(i * 2)));
  EXPECT_LE(scene.backing_disk().count(Op::kRead) - reads, 12U);
}

// As nginx's limit_req: 20 requests a second, and a burst of five.
Disk::Injector rate_limit(Simulation& simulation) {
  return [&simulation, empty_at = TimePoint()](const Operation&) mutable {
    const TimePoint now = simulation.now();
    if (empty_at > now + 250ms) return Fault{EIO};
    empty_at = std::max(empty_at, now) + 50ms;
    return Fault();
  };
}

TEST(BusyBacking, OurOwnBurstsFailNoClient) {
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    Simulation simulation(seed);
    Scene scene(simulation, remote_hardware({ThreadModel::kOneCallPerConnection, true, false}));
    scene.plugin().reason = [] { return Reason::kBackingBusy; };
    scene.backing_disk().inject(rate_limit(simulation));
    scene.backing_disk().set_distance(4ms);
    Settings settings = passive(Mode::kWritethrough);
    settings.readahead = kAutoSize;
    ASSERT_SUCCEEDS(scene.start(settings));
    for (uint64_t i = 0; i < 200; ++i) {
      ASSERT_SUCCEEDS(scene.volume().read(block(i)));
      simulation.sleep(60ms);
    }
    EXPECT_TRUE(simulation.logged("is busy"));
    EXPECT_LT(simulation.messages().size(), 4U);
  }
}

TEST(BusyBacking, IsSentNoMoreThanTwiceTheRequests) {
  Simulation simulation(1);
  Scene scene(simulation, remote_hardware({.has_sessions = false}));
  Settings settings = passive(Mode::kWritethrough);
  settings.readahead = 64_KiB;
  ASSERT_SUCCEEDS(scene.start(settings));
  scene.plugin().reason = [] { return Reason::kBackingBusy; };
  scene.backing_disk().fail(Op::kRead);
  const uint64_t before = scene.backing_disk().count(Op::kRead);
  for (uint64_t reads = 1; reads <= 10; ++reads) {
    EXPECT_FALSE(scene.volume().read(block(reads * 20)));
    EXPECT_LE(scene.backing_disk().count(Op::kRead) - before, reads * 2);
  }
  EXPECT_EQ(state_of(scene), BackingState::kBusy);
  scene.backing_disk().inject({});
  EXPECT_TRUE(simulation.eventually([&] { return scene.report().health.answers(); }, 30s));
}

TEST(RefusingBacking, IsCalledSoAndLoggedOnce) {
  Simulation simulation(1);
  Scene scene(simulation, remote_hardware({.has_sessions = false}));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  scene.plugin().reason = [] { return Reason::kBackingRefuses; };
  scene.backing_disk().fail(Op::kRead);
  for (uint64_t i = 0; i < 100; ++i) EXPECT_FALSE(scene.volume().read(block(i)));
  simulation.sleep(10min);
  EXPECT_EQ(state_of(scene), BackingState::kRefusing);
  EXPECT_EQ(simulation.messages().size(), 1U);
  EXPECT_TRUE(simulation.logged("refuses requests"));
}

class EachThreadModel : public testing::TestWithParam<ThreadModel> {};

TEST_P(EachThreadModel, ARestartOfTheRemoteCostsOnlyWhatItHadNotFlushed) {
  Simulation simulation(1);
  Scene scene(simulation, remote_hardware({GetParam()}));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritearound)));
  const auto restart = [&] { scene.plugin().break_sessions(); };
  scene.backing_disk().inject(
      [&](const Operation&) { return Fault{scene.plugin().take_failure() ? ECONNRESET : 0}; });
  ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
  restart();
  scene.in_parallel(8, [&](uint64_t i) { EXPECT_SUCCEEDS(scene.volume().write(block(i * 8))); });
  EXPECT_SUCCEEDS(scene.volume().flush());

  ASSERT_SUCCEEDS(scene.volume().write(block(1)));
  restart();
  EXPECT_SUCCEEDS(scene.volume().read(block(100)));
  ASSERT_SUCCEEDS(scene.volume().write(block(2)));
  EXPECT_FALSE(scene.volume().flush());
  EXPECT_FALSE(scene.backing_disk().medium().is_unflushed(block(2)));
  EXPECT_SUCCEEDS(scene.volume().flush());
}

TEST_P(EachThreadModel, AnotherDiskIsLeftAloneUntilTheRightOneIsBack) {
  for (const bool has_sessions : {true, false}) {
    Simulation simulation(1);
    Scene scene(simulation, remote_hardware({GetParam(), true, has_sessions}));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    scene.backing_disk().inject(
        [&](const Operation&) { return Fault{scene.plugin().take_failure() ? ECONNRESET : 0}; });
    ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
    scene.plugin().break_sessions();
    scene.plugin().go(Plugin::Place::kAway);
    EXPECT_EQ(errno_of(scene.volume().read(block(9))), kUnreachable);
    EXPECT_EQ(state_of(scene), BackingState::kDown);
    scene.plugin().go(Plugin::Place::kReplaced);
    EXPECT_EQ(errno_of(scene.volume().drain()), ESTALE);
    EXPECT_EQ(errno_of(scene.volume().read(block(9))), ESTALE);
    scene.plugin().go(Plugin::Place::kHere);
    EXPECT_TRUE(simulation.eventually([&] { return scene.report().warning.empty(); }, 10s));
    EXPECT_SUCCEEDS(scene.volume().drain());
  }
}

INSTANTIATE_TEST_SUITE_P(Channel, EachThreadModel,
                         testing::Values(ThreadModel::kOneConnection, ThreadModel::kOneCall,
                                         ThreadModel::kOneCallPerConnection,
                                         ThreadModel::kParallel));

TEST(SilentConnections, AreReplacedWithinSeconds) {
  for (const ThreadModel model : {ThreadModel::kOneCallPerConnection, ThreadModel::kParallel}) {
    Simulation simulation(1);
    Scene scene(simulation, remote_hardware({model}));
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
    scene.plugin().silence_sessions();
    EXPECT_LT(time_of(simulation,
                      [&] {
                        scene.in_parallel(16, [&](uint64_t i) {
                          EXPECT_SUCCEEDS(scene.volume().read(block(i * 4)));
                        });
                      }),
              10s);
    EXPECT_LT(time_of(simulation, [&] { EXPECT_SUCCEEDS(scene.volume().write(block(1), true)); }),
              1s);
    EXPECT_EQ(state_of(scene), BackingState::kOk);
    scene.plugin().end_silence();
  }
}

class ReturnFromOffline : public testing::TestWithParam<bool> {};

TEST_P(ReturnFromOffline, ClientsGoOnOnTheSameVolumeAndLoseNoWrite) {
  for (uint64_t seed = 1; seed <= scaled(30); ++seed) {
    Simulation simulation(seed);
    Hardware hardware = remote_hardware();
    if (GetParam()) hardware.reserved = 256_KiB;
    Scene scene(simulation, hardware);
    Settings settings = passive(Mode::kWriteback);
    ASSERT_SUCCEEDS(scene.start(settings));
    ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
    ASSERT_SUCCEEDS(scene.stop());

    settings.writeback_running = true;
    settings.writeback_delay = Duration();
    Volume* served_offline = nullptr;
    scene.while_offline = [&](CheckedVolume& volume) {
      served_offline = &volume.unchecked();
      scene.in_parallel(4, [&](uint64_t client) {
        for (uint64_t i = 0; i < 24; ++i) {
          if (client == 0 && i == 8) scene.plugin().refuses_to_open = false;
          const ByteRange range = block(client * 32 + i);
          EXPECT_SUCCEEDS(scene.as_offline_client([&] { return volume.write(range, i % 4 == 0); }));
          EXPECT_SUCCEEDS(scene.as_offline_client([&] { return volume.read(range); }));
          if (client != 0 || i < 8) continue;
          EXPECT_SUCCEEDS(scene.as_offline_client([&] { return volume.read(block(200 + i)); }));
        }
      });
    };
    ASSERT_SUCCEEDS(scene.start(settings));
    EXPECT_EQ(served_offline, &scene.volume().unchecked());
    EXPECT_SUCCEEDS(scene.volume().drain());
    EXPECT_SUCCEEDS(scene.volume().read_everything());
  }
}

INSTANTIATE_TEST_SUITE_P(PlainAndJournaled, ReturnFromOffline, testing::Bool());

TEST(BackgroundThreads, HaveOneBoundHoweverManyJobsHang) {
  Simulation simulation(1);
  simulation.stop_preempting();
  Dispatcher dispatcher(simulation);
  dispatcher.start();
  bool hangs = true;
  bool has_run = false;
  std::deque<Job> jobs;
  for (int i = 0; i < 300; ++i) {
    jobs.emplace_back(dispatcher, "hung", 16, [&, i] {
      for (; hangs; simulation.wait_for_io(1s)) jobs[static_cast<size_t>(i)].wake();
      return kUntilWoken;
    });
  }
  for (Job& job : jobs) job.start();
  simulation.sleep(5s);
  Job own(dispatcher, "journal", [&] { return has_run = true, kUntilWoken; });
  own.start();
  simulation.sleep(1s);
  EXPECT_TRUE(has_run);
  EXPECT_LE(simulation.threads(), Runtime::kMostBackgroundThreads + 2);
  hangs = false;
  for (Job& job : jobs) job.stop();
}

}  // namespace
}  // namespace bcache::sim
