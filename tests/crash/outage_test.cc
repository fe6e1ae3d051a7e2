// Backings that are down, silent or slow, in virtual time and with the real time limits.
#include "tests/crash/checked_snapshot.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Hardware hanging_hardware(size_t backings = 1, uint32_t parallelism = 4) {
  Hardware hardware = tiny_hardware(128);
  hardware.may_hang = true;
  hardware.backings[0].parallelism = parallelism;
  hardware.backings.assign(backings, BackingInfo(hardware.backings[0]));
  return hardware;
}

Settings eager() {
  Settings settings = passive(Mode::kWriteback);
  settings.sequential_cutoff = 32_KiB;
  settings.writeback_running = true;
  settings.writeback_percent = 0;
  settings.writeback_delay = Duration();
  return settings;
}

// While it lives, the disk answers no operation, or none of one kind.
class Silence {
 public:
  Silence(Simulation& simulation, Disk& disk, std::optional<Op> only = {}) {
    disk.inject([&simulation, only, lasts = lasts_](const Operation& operation) {
      while (*lasts && only.value_or(operation.op) == operation.op) simulation.wait_for_io(1s);
      return Fault();
    });
  }
  Silence(const Silence&) = delete;
  Silence& operator=(const Silence&) = delete;
  ~Silence() { *lasts_ = false; }

 private:
  const std::shared_ptr<bool> lasts_ = std::make_shared<bool>(true);
};

class Outage : public testing::Test {
 protected:
  CheckedVolume& volume() { return scene_.volume(); }
  Duration time_of(const std::function<void()>& work) {
    const TimePoint began = simulation_.now();
    work();
    return simulation_.now() - began;
  }
  void expect_complete_after_the_return() {
    EXPECT_TRUE(simulation_.eventually([&] { return !scene_.report().health.outage; }, 1min));
    EXPECT_SUCCEEDS(volume().drain());
    EXPECT_SUCCEEDS(volume().read_everything());
  }
  void use_without_the_backing() {
    for (int round = 0; round < 2; ++round) {
      EXPECT_SUCCEEDS(volume().trim(block(100, 8)));
      EXPECT_SUCCEEDS(volume().write(block(20, 16)));
      EXPECT_SUCCEEDS(volume().trim(block(30, 2), true));
      EXPECT_SUCCEEDS(volume().zero(block(60, 8)));
      EXPECT_SUCCEEDS(volume().flush());
      EXPECT_SUCCEEDS(volume().block_status(volume().whole()));
      EXPECT_SUCCEEDS(volume().read(block(20, 16)));
    }
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, hanging_hardware()};
};

TEST_F(Outage, ASnapshotGivesItsRoomToWrites) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
  CheckedSnapshot snapshot(scene_, 0, true);
  ASSERT_SUCCEEDS(snapshot.take("one"));
  ASSERT_SUCCEEDS(volume().write(block(0, 180)));
  ASSERT_SUCCEEDS(volume().drain());
  ASSERT_SUCCEEDS(snapshot.read(block(0)));
  const Silence silence(simulation_, scene_.backing_disk());
  const auto write_all = [&] {
    for (uint64_t i = 0; i < 240; i += 4) ASSERT_SUCCEEDS(volume().write(block(i, 4)));
  };
  EXPECT_LT(time_of(write_all), 30s);
  EXPECT_TRUE(snapshot.lacks_room());
}

TEST_F(Outage, WritebackModeGoesOnWhileTheBackingIsDownAndReportsNoLoss) {
  ASSERT_SUCCEEDS(scene_.start(eager()));
  scene_.backing_disk().set_unplugged(true);
  use_without_the_backing();
  EXPECT_TRUE(
      simulation_.eventually([&] { return scene_.report().health.outage.has_value(); }, 10s));
  scene_.backing_disk().set_unplugged(false);
  expect_complete_after_the_return();
  EXPECT_FALSE(simulation_.logged("lost"));
}

TEST_F(Outage, ASilenceCostsWritebackModeOnePause) {
  ASSERT_SUCCEEDS(scene_.start(eager()));
  {
    const Silence silence(simulation_, scene_.backing_disk());
    EXPECT_LT(time_of([&] { use_without_the_backing(); }), 7s);
    simulation_.sleep(10min);
    EXPECT_GE(scene_.report().health.outage, 10min);
    EXPECT_LT(time_of([&] { use_without_the_backing(); }), 2s);
  }
  expect_complete_after_the_return();
  EXPECT_TRUE(simulation_.logged("answers again"));
  EXPECT_FALSE(simulation_.logged("lost"));
}

TEST_F(Outage, ACacheThatIsFullOnlyOfOverwrittenDataStillTakesWrites) {
  for (const bool is_silent : {false, true}) {
    simulation_.refuse_threads(1);  // So that no collection runs unasked.
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    simulation_.refuse_threads(0);
    {
      std::optional<Silence> silence;
      if (is_silent) silence.emplace(simulation_, scene_.backing_disk());
      scene_.backing_disk().set_unplugged(!is_silent);
      // One block that stays in each bucket keeps it from being freed without a collection.
      for (uint64_t i = 0; i < 200; ++i) {
        ASSERT_LT(time_of([&] {
                    ASSERT_SUCCEEDS(volume().write(block(8 + i)));
                    ASSERT_SUCCEEDS(volume().write(block(0, 7), true));
                  }),
                  7s);
      }
      scene_.backing_disk().set_unplugged(false);
    }
    simulation_.sleep(2s);
    EXPECT_SUCCEEDS(volume().read_everything());
    scene_.crash(Crash::kKill);
  }
}

TEST_F(Outage, APrefetchWaitsOutASilenceOnce) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  const Silence silence(simulation_, scene_.backing_disk());
  EXPECT_LT(time_of([&] {
              EXPECT_EQ(errno_of(volume().unchecked().warmer().prefetch(block(0, 64))), kNoAnswer);
            }),
            62s);
}

TEST_F(Outage, EveryRequestEndsAndThreadsStayFewHoweverLongTheSilence) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(volume().write(block(1)));
  {
    const Silence silence(simulation_, scene_.backing_disk());
    EXPECT_LT(time_of([&] { EXPECT_EQ(errno_of(volume().read(block(9))), kNoAnswer); }), 61s);
    EXPECT_LT(time_of([&] { EXPECT_EQ(errno_of(volume().flush()), kNoAnswer); }), 301s);
    for (uint64_t i = 0; i < 100; ++i) {
      simulation_.sleep(1min);
      EXPECT_LT(time_of([&] {
                  EXPECT_EQ(errno_of(volume().read(block(9))), kNoAnswer);
                  EXPECT_EQ(errno_of(volume().write(block(5))), kNoAnswer);
                  EXPECT_SUCCEEDS(volume().read(block(1)));
                }),
                1s);
    }
    EXPECT_LT(simulation_.threads(), 50U);
  }
  expect_complete_after_the_return();
  EXPECT_SUCCEEDS(volume().flush());  // It had only not ended, so nothing was lost.
}

TEST_F(Outage, OneReadThatNeverEndsDoesNotTakeTheBackingWithIt) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  const Silence silence(simulation_, scene_.backing_disk());
  EXPECT_EQ(errno_of(volume().read(block(9))), kNoAnswer);
  scene_.backing_disk().inject({});
  expect_complete_after_the_return();

  simulation_.sleep(1h);
  scene_.cache().calls().expect_stop();
  EXPECT_SUCCEEDS(volume().write(block(0), true));
}

TEST_F(Outage, AStopGivesUpAndKeepsTheDirtyData) {
  for (const std::optional<Op> only : {std::optional<Op>(), {Op::kWrite}, {Op::kFlush}}) {
    Settings settings = passive(Mode::kWriteback);
    settings.backing_timeout = Duration();
    ASSERT_SUCCEEDS(scene_.start(settings));
    ASSERT_SUCCEEDS(volume().write(block(0, 4)));
    {
      const Silence silence(simulation_, scene_.backing_disk(), only);
      scene_.cache().calls().expect_stop();
      EXPECT_LT(time_of([&] {
                  EXPECT_EQ(errno_of(volume().drain()), kNoAnswer);
                  EXPECT_SUCCEEDS(scene_.cache().stop());
                }),
                35s);
    }
    scene_.crash(Crash::kKill);
  }
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
  EXPECT_EQ(scene_.report().dirty, 16_KiB);
  expect_complete_after_the_return();
}

TEST_F(Outage, AFlushThatHasNotEndedWhenItsBackingIsLetGoCountsAsALoss) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(volume().write(block(0)));
  const AttachRequest again = scene_.offer(0);
  {
    const Silence silence(simulation_, scene_.backing_disk(), Op::kFlush);
    EXPECT_EQ(errno_of(scene_.cache().attacher().release(again.name)), kNoAnswer);
  }
  simulation_.sleep(2s);
  const auto volume = scene_.cache().attacher().attach(again);
  ASSERT_SUCCEEDS(volume.status());
  EXPECT_EQ((*volume)->report().dirty, 4_KiB);
  EXPECT_EQ(errno_of((*volume)->flush()), EIO);
}

TEST_F(Outage, WritesThatWereReportedAsLostAreFlushedAsSoonAsThatCanBe) {
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritearound)));
  ASSERT_SUCCEEDS(volume().write(block(0)));
  scene_.backing_disk().set_unplugged(true);
  EXPECT_EQ(errno_of(volume().flush()), ENODEV);
  EXPECT_SUCCEEDS(volume().flush());
  EXPECT_EQ(errno_of(volume().drain()), ENODEV);
  EXPECT_EQ(errno_of(volume().drain()), ENODEV);
  scene_.backing_disk().set_unplugged(false);
  EXPECT_TRUE(
      simulation_.eventually([&] { return !scene_.backing_disk().medium().has_unflushed(); }, 15s));
}

TEST_F(Outage, AStreamIsFlushedWhenItPausesSoThatALaterOutageFindsNothingOwed) {
  ASSERT_SUCCEEDS(scene_.start(eager()));
  ASSERT_SUCCEEDS(volume().write(block(0, 32)));
  ASSERT_GT(scene_.count(VolumeCounter::kBypassedSequential), 0U);
  simulation_.sleep(2s);
  scene_.backing_disk().set_unplugged(true);
  EXPECT_SUCCEEDS(volume().flush());
}

TEST(HungExports, HoweverManyHoldUpNoOther) {
  constexpr size_t kHung = 24;
  for (const Op op : {Op::kWrite, Op::kFlush, Op::kRead}) {
    Simulation simulation(1);
    Scene scene(simulation, hanging_hardware(kHung + 1));
    Settings settings = eager();
    settings.backing_timeout = Duration();
    ASSERT_SUCCEEDS(scene.start(settings));

    // Half hang as they are attached again, and the others in their work.
    std::vector<std::unique_ptr<Thread>> clients;
    std::deque<Silence> silences;
    for (size_t i = 1; i <= kHung; ++i) {
      if (i % 2 == 0) {
        ASSERT_SUCCEEDS(scene.cache().attacher().release(scene.offer(i).name));
      }
      silences.emplace_back(simulation, scene.backing_disk(i), op);
      clients.push_back(simulation.spawn("client", [&scene, i] {
        if (i % 2 == 0) {
          EXPECT_SUCCEEDS(scene.cache().attacher().attach(scene.offer(i)).status());
          return;
        }
        for (uint64_t at = 0; at < 8; at += 2) EXPECT_SUCCEEDS(scene.volume(i).write(block(at)));
        scene.volume(i).unchecked().warmer().prefetch(block(50, 64)).ignore();
      }));
    }
    simulation.sleep(10s);

    const TimePoint began = simulation.now();
    const AttachRequest newcomer{.name = "new",
                                 .backing = std::make_shared<MemoryBacking>(BackingInfo{1_MiB})};
    EXPECT_SUCCEEDS(scene.cache().attacher().attach(newcomer).status());
    EXPECT_SUCCEEDS(scene.reconfigure(settings));
    EXPECT_SUCCEEDS(scene.volume(0).write(block(0), true));
    EXPECT_TRUE(simulation.eventually([&] { return !scene.report().dirty; }, 2s));
    EXPECT_SUCCEEDS(scene.volume(0).read(block(9)));
    EXPECT_SUCCEEDS(scene.volume(0).drain());
    EXPECT_SUCCEEDS(scene.cache().attacher().release("new"));
    EXPECT_LT(simulation.now() - began, 5s);
  }
}

TEST(IdleExports, TakeNoThreads) {
  Simulation simulation(1);
  simulation.stop_preempting();
  Scene scene(simulation, hanging_hardware(40));
  ASSERT_SUCCEEDS(scene.start(eager()));
  simulation.sleep(10s);
  EXPECT_LT(simulation.threads(), 10U);
}

// A remote that works on `lanes` requests at a time, first come first served.
struct QueueTimes {
  Duration longest_miss{};
  Duration drain{};
};

constexpr Duration kSlowWrite = 400ms;
constexpr int kSlowWrites = 100;

QueueTimes drain_beside_misses(size_t lanes) {
  Simulation simulation(1);
  Scene scene(simulation, hanging_hardware(1, 16));
  EXPECT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  for (uint64_t i = 0; i < kSlowWrites; ++i) EXPECT_SUCCEEDS(scene.volume().write(block(2 * i)));
  scene.backing_disk().inject(
      [&, free_at = std::vector<TimePoint>(lanes)](const Operation& operation) mutable {
        TimePoint& lane = *std::ranges::min_element(free_at);
        lane = std::max(lane, simulation.now()) + (operation.op == Op::kWrite ? kSlowWrite : 1ms);
        return Fault{.delay = lane - simulation.now()};
      });

  QueueTimes times;
  const std::unique_ptr<Thread> drain = simulation.spawn("drain", [&] {
    const TimePoint began = simulation.now();
    EXPECT_SUCCEEDS(scene.volume().drain());
    times.drain = simulation.now() - began;
  });
  for (uint64_t i = 0; simulation.sleep(4s), times.drain == 0s; ++i) {
    const TimePoint began = simulation.now();
    EXPECT_SUCCEEDS(scene.volume().read(block(2 * i + 1)));
    times.longest_miss = std::max(times.longest_miss, simulation.now() - began);
  }
  return times;
}

TEST(RemoteQueue, AMissWaitsForAboutTwoWritesAndTheBackingIsStillKeptBusy) {
  for (const int lanes : {1, 4, 16}) {
    const QueueTimes times = drain_beside_misses(lanes);
    EXPECT_LT(times.longest_miss, kSlowWrite * 2.2) << lanes;
    // The window takes a few round trips to open.
    EXPECT_LT(times.drain, kSlowWrite * (1.15 * kSlowWrites / lanes + 12)) << lanes;
  }
}

}  // namespace
}  // namespace bcache::sim
