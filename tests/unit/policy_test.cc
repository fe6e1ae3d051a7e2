#include <gtest/gtest.h>
#include <map>
#include <random>

#include "engine/policy/backing_model.h"
#include "engine/policy/bypass.h"
#include "engine/policy/heat.h"
#include "engine/policy/readahead.h"
#include "engine/policy/write_window.h"
#include "engine/policy/writeback_rate.h"
#include "engine/writeback/runs.h"
#include "tests/support/random.h"

namespace bcache {
namespace {

using std::chrono::milliseconds;

class Streams : public testing::Test {
 protected:
  Bypass request(ByteCount offset, ByteCount length) {
    return decide_bypass(settings,
                         {.run = detector.observe(client, ByteRange::at(offset, length), true)});
  }
  Bypass random_request() { return request(8_GiB + 16_KiB * chance.below(1U << 20), 16_KiB); }

  Settings settings;
  SequentialDetector detector;
  Client client;
  sim::Random chance{1};
};

TEST_F(Streams, BypassOnceARunPassesTheCutoff) {
  for (uint64_t i = 0; i < 64; ++i) {
    EXPECT_EQ(request(128_KiB * i, 128_KiB), i < 32 ? Bypass::kNo : Bypass::kSequential) << i;
  }
}

TEST_F(Streams, AreFollowedThroughReorderedRequests) {
  for (uint64_t i = 0; i < 4; ++i) request(128_KiB * i, 128_KiB);
  for (uint64_t i = 4; i < 64; ++i) request(128_KiB * (i ^ 3), 128_KiB);
  EXPECT_EQ(request(128_KiB * 64, 128_KiB), Bypass::kSequential);
}

TEST_F(Streams, AreNotMadeByGoingOverOnePlaceAgain) {
  for (uint64_t i = 0; i < 10000; ++i) ASSERT_EQ(request(4_KiB * (i % 8), 4_KiB), Bypass::kNo);
}

TEST_F(Streams, LeaveRandomRequestsOnTheSameConnectionCached) {
  for (uint64_t i = 0; i < 2000; ++i) {
    ASSERT_EQ(request(128_KiB * i, 128_KiB), i < 32 ? Bypass::kNo : Bypass::kSequential);
    for (int j = 0; j < 9; ++j) ASSERT_EQ(random_request(), Bypass::kNo);
  }
}

TEST_F(Streams, BypassFromTheFirstByteForAClientThatOnlyStreams) {
  for (uint64_t file = 0; file < 8; ++file) {
    for (uint64_t i = 0; i < 32; ++i) request(1_GiB * file + 1_MiB * i, 1_MiB);
  }
  EXPECT_EQ(request(20_GiB, 1_MiB), Bypass::kSequential);
  settings.sequential_average = false;
  EXPECT_EQ(request(30_GiB, 1_MiB), Bypass::kNo);
}

TEST(BypassPolicy, CachesASlowBackingsStreamsWhileThereIsSpaceUnlessTheCutoffIsSet) {
  Settings settings;
  BypassInput input{
      .run = {.length = 1_GiB}, .backing_is_slow = true, .cache_has_unused_space = true};
  EXPECT_EQ(decide_bypass(settings, input), Bypass::kNo);
  settings.sequential_cutoff = 4_MiB;
  EXPECT_EQ(decide_bypass(settings, input), Bypass::kSequential);
  input.cache_has_unused_space = false;
  EXPECT_EQ(decide_bypass(Settings(), input), Bypass::kSequential);
}

TEST(BypassPolicy, ShrinksTheCutoffOnlyWhenTheBackingIsFaster) {
  const auto decide = [](ByteCount run, int cache_ms, int backing_ms) {
    return decide_bypass(Settings(), {.run = {.length = run},
                                      .cache_latency = milliseconds(cache_ms),
                                      .backing_latency = milliseconds(backing_ms)});
  };
  EXPECT_EQ(decide(1_MiB, 3, 1), Bypass::kCongested);
  EXPECT_EQ(decide(4_KiB, 3, 1), Bypass::kNo);
  EXPECT_EQ(decide(4_KiB, 10, 1), Bypass::kCongested);
  EXPECT_EQ(decide(1_MiB, 10, 20), Bypass::kNo);
}

constexpr ReadaheadLimits kLimits{.fetch = 1_MiB, .window = 8_MiB, .end = 1_GiB};

TEST(ReadaheadPolicy, RunsAheadOfAStreamWithoutGapsOrRepeats) {
  Readahead readahead;
  ByteCount planned = 512_KiB;
  for (uint64_t i = 1; i < 200; ++i) {
    const ByteRange request = ByteRange::at(256_KiB * i, 256_KiB);
    for (const ByteRange fetch : readahead.plan(request, {request.end, {}, 1}, i == 1, kLimits)) {
      ASSERT_EQ(std::exchange(planned, fetch.end), fetch.begin);
      ASSERT_LE(fetch.length(), kLimits.fetch);
    }
    ASSERT_GT(planned, request.end);
    ASSERT_LE(planned, request.end + kLimits.window);
  }
}

TEST(ReadaheadPolicy, StopsGuessingWhenGuessesGoUnusedAndNotOtherwise) {
  for (const bool used : {false, true}) {
    Readahead readahead;
    size_t guesses = 0;
    for (uint64_t i = 0; i < 500; ++i) {
      guesses += readahead.plan(ByteRange::at(1_MiB * i, 4_KiB), {4_KiB}, true, kLimits).size();
      if (used) readahead.plan(ByteRange::at(1_MiB * i + 64_KiB, 64_KiB), {64_KiB}, false, kLimits);
    }
    EXPECT_EQ(guesses, used ? 500U : 4U);
  }
}

TEST(BackingModelPolicy, AsksForMoreAtOnceTheFartherAwayTheBackingIs) {
  const auto fetch_size = [](int latency_ms) {
    BackingModel model;
    for (int i = 0; i < 50; ++i) {
      model.record(4_KiB, milliseconds(latency_ms));
      model.record(1_MiB, milliseconds(latency_ms + 20));
    }
    return choose_fetch_size(model.balanced_request(), {});
  };
  EXPECT_EQ(fetch_size(4), 256_KiB);
  EXPECT_EQ(fetch_size(30), 2_MiB);
}

TEST(WritebackRatePolicy, BringsDirtyDataToItsTargetUnderSteadyWrites) {
  WritebackRate rate;
  TimePoint now;
  ByteCount dirty;
  for (int tick = 0; tick < 6000; ++tick) {
    now += milliseconds(100);
    dirty += 1_MiB;
    rate.update(now, dirty, 1_GiB, {});
    for (; dirty >= 64_KiB && rate.wait() == Duration::zero(); dirty -= 64_KiB) rate.spend(64_KiB);
  }
  EXPECT_NEAR(static_cast<double>(dirty / 1_MiB), 1024, 10);
  EXPECT_NEAR(static_cast<double>(rate.per_second() / 1_KiB), 10240, 300);
}

TEST(HeatPolicy, CountsReadsAndForgetsThemAsDataPassesThrough) {
  HeatMap heat(64_MiB, 1_MiB);
  const SectorRange hot = SectorRange::at(Sector(3200), Sector(32));
  for (int i = 0; i < 8; ++i) heat.record(hot, false);
  EXPECT_EQ(heat.heat(hot), 8U);
  EXPECT_EQ(heat.heat(SectorRange::at(Sector(6400), Sector(32))), 0U);
  heat.spend(hot);
  EXPECT_EQ(heat.heat(hot), 4U);
  for (int i = 0; i < 1024; ++i) heat.cool(1_MiB);
  EXPECT_EQ(heat.heat(hot), 0U);
}

TEST(HeatPolicy, DoesNotTakeSmallSequentialReadsForRepeats) {
  HeatMap heat(64_MiB, 1_MiB);
  for (uint64_t i = 0; i < 64; ++i) heat.record(SectorRange::at(Sector(8 * i), Sector(8)), i != 0);
  EXPECT_EQ(heat.heat({Sector(0), Sector(512)}), 1U);
}

TEST(WritebackRuns, AreWholeUnitsWithZeroesSentAsZeroes) {
  const auto dirty = [](uint64_t begin, uint64_t end, ExtentKind kind) {
    return Extent{.range = {Sector(begin), Sector(end)}, .kind = kind, .dirty = true};
  };
  const std::vector extents = {dirty(3, 5, ExtentKind::kData), dirty(20, 70, ExtentKind::kZero),
                               dirty(96, 100, ExtentKind::kData)};
  using Runs = std::vector<std::tuple<uint64_t, uint64_t, ExtentKind>>;
  const auto plan = [&](bool whole_units_only) {
    Runs runs;
    for (const WriteRun& run :
         plan_runs(extents, {{Sector(16)}, {Sector(0), Sector(100)}, whole_units_only})) {
      runs.emplace_back(run.range.begin.value, run.range.end.value, run.kind);
    }
    return runs;
  };
  EXPECT_EQ(plan(false), (Runs{{0, 32, ExtentKind::kData},
                               {32, 64, ExtentKind::kZero},
                               {64, 80, ExtentKind::kData},
                               {96, 100, ExtentKind::kData}}));
  EXPECT_EQ(plan(true), (Runs{{32, 64, ExtentKind::kZero}, {96, 100, ExtentKind::kData}}));
}

TEST(WriteWindow, StaysOpenForABackingThatIsUnevenButQueuesNothing) {
  for (uint32_t seed = 1; seed <= 20; ++seed) {
    std::minstd_rand random(seed);
    std::lognormal_distribution<double> seconds(std::log(0.3), 0.5);
    WriteWindow window;
    std::multimap<double, std::pair<WriteWindow::Ticket, double>> in_flight;  // By their ends.
    double now = 0;
    double busy = 0;
    for (int write = 0; write < 5000; ++write) {
      while (in_flight.size() < window.size()) {
        const double takes = seconds(random);
        in_flight.emplace(now + takes, std::pair(window.send(in_flight.size() + 1), takes));
      }
      const auto ended = in_flight.extract(in_flight.begin());
      now = ended.key();
      busy += ended.mapped().second;
      window.finish(ended.mapped().first, 1_MiB, from_seconds(ended.mapped().second), 16);
    }
    EXPECT_GT(busy / now, 12) << seed;
  }
}

}  // namespace
}  // namespace bcache
