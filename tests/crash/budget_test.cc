// What background work costs a client's miss, and how much of an idle link it takes.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

// Transfers take turns, in order of arrival.
struct Wire {
  ByteCount rate;  // A second.
  Duration round_trip = 20ms;
  Duration seek{};
  TimePoint free_at;
  ByteCount carried;

  Duration carry(TimePoint now, ByteCount bytes) {
    carried += bytes;
    free_at = std::max(free_at, now) + seek +
              from_seconds(static_cast<double>(bytes.value) / static_cast<double>(rate.value));
    return free_at - now + round_trip;
  }
};

// A thread for each connection writes as much as the budget lets it.
class Budgeting : public testing::Test {
 protected:
  struct Outcome {
    double share = 0;  // Of the link.
    Duration longest_queue{};
    double usual_requests = 0;
  };

  Outcome run(const BackingInfo& info, Duration length, ByteCount each = 1_GiB) {
    simulation_.stop_preempting();
    if (!budget_) budget_.emplace(simulation_, settings_).start_anew(info);
    const TimePoint end = simulation_.now() + length;
    Outcome outcome;
    Duration busy{};
    wire_.carried = {};
    const auto work = [&] {
      while (simulation_.now() < end) {
        const ByteCount bytes = std::min(budget_->request(Way::kWrite), each);
        const auto grant = budget_->take({Way::kWrite, bytes});
        if (!grant) {
          simulation_.sleep(kBudgetRetry);
          continue;
        }
        const Budget::Sent sent = budget_->begin(Way::kWrite, bytes, false);
        const Duration takes = wire_.carry(simulation_.now(), bytes);
        outcome.longest_queue = std::max(outcome.longest_queue, takes - wire_.round_trip);
        simulation_.sleep(takes);
        busy += budget_->end(sent, true);
      }
    };
    {
      std::vector<std::unique_ptr<Thread>> threads(info.parallelism);
      for (auto& thread : threads) thread = simulation_.spawn("work", work);
    }
    const double seconds = to_seconds(simulation_.now() - end + length);
    outcome.share =
        static_cast<double>(wire_.carried.value) / seconds / static_cast<double>(wire_.rate.value);
    outcome.usual_requests = to_seconds(busy) / seconds;
    return outcome;
  }

  Simulation simulation_{1};
  Settings settings_;
  Wire wire_;
  std::optional<Budget> budget_;
};

TEST_F(Budgeting, FillsAnyLinkAndQueuesForUnderASecond) {
  for (const ByteCount rate : {128_KiB, 1_MiB, 12_MiB, 128_MiB, 1_GiB}) {
    for (const Duration round_trip : {1ms, 20ms, 200ms}) {
      // The memory and the connections have to hold a round trip's data.
      if (rate * round_trip.count() / 1000000000 > 24_MiB) continue;
      SCOPED_TRACE(testing::Message() << rate.value << " B/s, " << round_trip.count() << " ns");
      wire_ = {rate, round_trip};
      budget_.reset();
      const Outcome outcome = run({.parallelism = 8}, rate < 128_MiB ? 60s : 20s);
      EXPECT_GT(outcome.share, 0.9);
      EXPECT_LT(outcome.longest_queue, 1s);
    }
  }
}

TEST_F(Budgeting, OneConnectionIsKeptBusyToo) {
  for (const ByteCount rate : {128_KiB, 1_MiB, 12_MiB, 48_MiB}) {
    wire_ = {rate};
    budget_.reset();
    const Outcome outcome = run({}, 30s);
    EXPECT_GT(outcome.share, 0.9) << rate.value;
    EXPECT_LT(outcome.longest_queue, 1s) << rate.value;
  }
}

TEST_F(Budgeting, FollowsALinkThatSlowsAndRecovers) {
  wire_ = {12_MiB};
  run({.parallelism = 8}, 10s);
  wire_.rate = 256_KiB;
  run({.parallelism = 8}, 10s);
  EXPECT_LT(run({.parallelism = 8}, 30s).longest_queue, 1s);
  wire_.rate = 12_MiB;
  run({.parallelism = 8}, 3s);
  EXPECT_GT(run({.parallelism = 8}, 10s).share, 0.9);
}

TEST_F(Budgeting, FollowsABackingThatHasBecomeDistant) {
  wire_ = {1_MiB};
  run({.parallelism = 16}, 10s);
  wire_.round_trip = 900ms;
  run({.parallelism = 16}, 90s);
  EXPECT_GT(run({.parallelism = 16}, 60s).share, 0.9);
}

TEST_F(Budgeting, CountsRequestsWhereTheyAreWhatTakesTime) {
  wire_ = {.rate = 100_MiB, .round_trip = {}, .seek = 150ms};
  EXPECT_LT(run({.parallelism = 16}, 30s, 4_KiB).longest_queue, 1s);
}

TEST_F(Budgeting, KeepsRequestsLongWhereOnlyTheirNumberIsLimited) {
  for (const Duration gap : {50ms, 200ms, 450ms}) {
    wire_ = {.rate = 100_MiB, .seek = gap};
    budget_.reset();
    run({.parallelism = 8}, 60s);
    EXPECT_GT(run({.parallelism = 8}, 60s).share * 100 * to_seconds(gap), 0.9)
        << "MiB a request, at " << gap.count();
  }
}

TEST_F(Budgeting, SendsLargeObjectsOneAtATimeOnANarrowLink) {
  wire_ = {1_MiB};
  const Outcome outcome = run({.preferred_block = 1_MiB, .parallelism = 16}, 300s);
  EXPECT_GT(outcome.share, 0.9);
  EXPECT_LT(outcome.usual_requests, 1.15);
}

TEST_F(Budgeting, SendsManyObjectsWhereEachIsSlowButTheLinkIsWide) {
  wire_ = {1_GiB, 800ms};
  EXPECT_GT(run({.preferred_block = 1_MiB, .parallelism = 16}, 60s, 1_MiB).usual_requests, 12);
}

TEST_F(Budgeting, AllVolumesShareAQuarterOfTheMemoryAndEachGetsItsTurn) {
  settings_.memory = 32_MiB;
  BufferPool pool;
  uint64_t most = 0;
  std::vector<uint64_t> turns(48);
  const TimePoint end = simulation_.now() + 60s;
  std::vector<std::unique_ptr<Thread>> threads;
  threads.reserve(turns.size());
  for (uint64_t& own : turns) {
    threads.push_back(simulation_.spawn("volume", [&] {
      Budget budget(simulation_, settings_);
      budget.start_anew({.preferred_block = 1_MiB});
      budget.share_memory(pool);
      while (simulation_.now() < end) {
        const auto grant = budget.take({Way::kWrite, 1_MiB});
        own += grant ? 1 : 0;
        most = std::max(most, pool.in_use.load());
        simulation_.sleep(kBudgetRetry + simulation_.chance().below(Duration(20ms)));
      }
    }));
  }
  threads.clear();
  EXPECT_EQ(pool.in_use, 0U);
  EXPECT_LE(most, (10_MiB).value);
  EXPECT_GE(std::ranges::min(turns), 10U);
}

TEST_F(Budgeting, RequestsStayLongWhenOtherVolumesHaveTheMemory) {
  wire_ = {12_MiB};
  run({.parallelism = 8}, 10s);
  BufferPool pool{.in_use = (1_GiB).value};
  budget_->share_memory(pool);
  EXPECT_GE(budget_->request(Way::kWrite).value, (1_MiB).value);
}

TEST_F(Budgeting, RequestsGrowWhileTheBackingAsksForFewer) {
  Budget budget(simulation_, settings_);
  budget.start_anew({.parallelism = 9});
  for (int i = 0; i < 20; ++i) {
    const Budget::Sent sent = budget.begin(Way::kRead, budget.request(Way::kRead), false);
    simulation_.sleep(i == 0 ? 20ms : 1s);
    budget.end(sent, true, i != 0);
  }
  EXPECT_GE(budget.request(Way::kRead).value, (512_KiB).value);
}

// Whether the other keeps its grant for ever, or takes the next at once.
TEST_F(Budgeting, AVolumeThatHasAllTheMemoryHoldsUpNoOther) {
  settings_.memory = 32_MiB;
  for (const Duration each : {Duration(1s), Duration(60s)}) {
    BufferPool pool;
    uint64_t sent = 0;
    const TimePoint end = simulation_.now() + 30s;
    const auto work = [&](ByteCount bytes, Duration takes, uint64_t counts) {
      Budget budget(simulation_, settings_);
      budget.start_anew({.preferred_block = bytes});
      budget.share_memory(pool);
      while (simulation_.now() < end) {
        const auto grant = budget.take({Way::kWrite, bytes});
        sent += grant ? counts : 0;
        simulation_.sleep(grant ? takes : kBudgetRetry);
      }
    };
    const auto other = simulation_.spawn("other", [&] { work(8_MiB, each, 0); });
    simulation_.sleep(10ms);
    work(1_MiB, 100ms, 1);
    EXPECT_GE(sent, 15U);
  }
}

enum class Work { kProfile, kFill, kWriteback };

class NarrowLink : public testing::TestWithParam<std::tuple<Work, uint64_t, uint32_t>> {};

TEST_P(NarrowLink, BackgroundWorkFillsItAndAddsUnderASecondToAMiss) {
  const auto [work, kib_a_second, parallelism] = GetParam();
  Wire wire{1_KiB * kib_a_second};
  const ByteCount amount = wire.rate * 14;
  Simulation simulation(1);
  simulation.stop_preempting();
  Scene scene(simulation, Hardware::with({.bucket_size = 64_KiB, .node_size = 16_KiB}, 512,
                                         {.size = amount + 1_MiB, .parallelism = parallelism}));
  scene.backing_disk().set_latency(10us);
  Settings settings = passive(Mode::kWriteback);
  settings.memory = 32_MiB;
  settings.writeback_percent = 0;
  settings.writeback_delay = Duration();
  ASSERT_SUCCEEDS(scene.start(settings));
  for (ByteCount at; work == Work::kWriteback && at < amount; at += 128_KiB)
    ASSERT_SUCCEEDS(scene.volume().write(ByteRange::at(at, 128_KiB)));
  ASSERT_SUCCEEDS(scene.stop());

  // From the start, so that nothing is learnt of a faster link.
  scene.backing_disk().inject([&](const Operation& operation) {
    return Fault{.delay = wire.carry(simulation.now(), operation.range.length())};
  });
  settings.writeback_running = true;
  ASSERT_SUCCEEDS(scene.start(settings));
  if (work != Work::kWriteback) {
    const auto all = std::make_shared<Profile>(Profile{{{Sector(), to_sectors(amount)}}});
    scene.volume().unchecked().preload(
        {work == Work::kProfile ? all : nullptr, work == Work::kFill});
  }

  simulation.sleep(1s);
  wire.carried = {};
  const Duration queued_before = std::max(wire.free_at - simulation.now(), Duration());
  simulation.sleep(6s);
  const Duration busy = wire.carried / (wire.rate / 1024) * Duration(1s) / 1024 + queued_before -
                        std::max(wire.free_at - simulation.now(), Duration());
  EXPECT_GT(to_seconds(busy), 6 * 0.9);
  for (uint64_t miss = 0; miss < 6; ++miss, simulation.sleep(300ms)) {
    const TimePoint began = simulation.now();
    ASSERT_SUCCEEDS(scene.volume().read(ByteRange::at(amount + 128_KiB * (miss + 1), 4_KiB)));
    EXPECT_LT(to_seconds(simulation.now() - began), 1);
  }
  scene.backing_disk().inject({});
}

INSTANTIATE_TEST_SUITE_P(Kinds, NarrowLink,
                         testing::Combine(testing::Values(Work::kProfile, Work::kFill,
                                                          Work::kWriteback),
                                          testing::Values(128, 1024), testing::Values(1, 8)));

}  // namespace
}  // namespace bcache::sim
