// The seeded trials. Together they recover more than 20,000 cuts.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

Tally run_until_cuts(uint64_t first_seed, const std::function<Plan(uint64_t)>& plan,
                     uint64_t cuts) {
  return run_trials(first_seed, plan,
                    [&](const Tally& tally) { return tally.cuts >= scaled(cuts); });
}

// Each has seeds of its own. There are several so that they can run side by side.
class Trials : public testing::TestWithParam<uint64_t> {
 protected:
  static uint64_t first_seed() { return GetParam() * 10000; }
};

TEST_P(Trials, ThePromisesHoldAtACutAfterEveryChangeToADevice) {
  const Tally tally = run_trials(first_seed(), Plan::brief, [](const Tally& so_far) {
    return so_far.cuts >= scaled(4000) && so_far.cuts_in_recovery > 0;
  });
  EXPECT_GT(tally.volumes[VolumeCounter::kWrites], 0U);
}

TEST_P(Trials, ThePromisesHoldThroughGcSplitsJoinsEvictionAndWrapAround) {
  const auto has_seen_everything = [](const Tally& tally) {
    const auto seen = [&](CacheCounter counter) { return tally.cache[counter] > 0; };
    return tally.journal_wraps > 0 && tally.generation_wraps > 0 &&
           std::ranges::all_of(std::array{CacheCounter::kGcRuns, CacheCounter::kMovedBytes,
                                          CacheCounter::kNodeSplits, CacheCounter::kNodeJoins,
                                          CacheCounter::kNodeReads, CacheCounter::kEvictedBuckets},
                               seen);
  };
  constexpr uint64_t kMostTrials = 50;
  const auto plan = [](uint64_t seed) {
    Plan lengthy = Plan::lengthy(seed);
    lengthy.cut_odds = lengthy.cut_odds * 100 / scaled(100);
    return lengthy;
  };
  EXPECT_TRUE(has_seen_everything(run_trials(first_seed(), plan, [&](const Tally& tally) {
    return tally.cuts >= scaled(1200) &&
           (has_seen_everything(tally) || tally.trials >= kMostTrials);
  })));
}

TEST_P(Trials, ThePromisesHoldWhileDevicesStall) {
  const Tally tally = run_until_cuts(
      first_seed(), [](uint64_t seed) { return Plan::faulty(seed, Faults::kDelays); }, 500);
  EXPECT_EQ(tally.retirements, 0U);
}

TEST_P(Trials, ThePromisesHoldWhileTheCacheGivesErrors) {
  const Tally tally = run_trials(
      first_seed(), [](uint64_t seed) { return Plan::faulty(seed, Faults::kCacheErrors); },
      [](const Tally& so_far) { return so_far.cuts >= scaled(800) && so_far.trials >= 4; });
  EXPECT_GT(tally.retirements, 0U);
}

TEST_P(Trials, ThePromisesHoldWhileTheBackingGivesErrors) {
  const Tally tally = run_until_cuts(
      first_seed(), [](uint64_t seed) { return Plan::faulty(seed, Faults::kBackingErrors); }, 800);
  EXPECT_GT(tally.volumes[VolumeCounter::kBackingErrors], 0U);
}

TEST_P(Trials, ACacheThatCorruptsDataNeverHasItReturned) {
  const Tally tally = run_trials(
      first_seed(), [](uint64_t seed) { return Plan::faulty(seed, Faults::kCorruption); },
      [](const Tally& so_far) { return so_far.trials >= scaled(30) + 2; });
  EXPECT_GT(tally.checksum_errors, 0U);
}

INSTANTIATE_TEST_SUITE_P(Seeds, Trials, testing::Range<uint64_t>(1, 1 + scaled(3)));

TEST(Trial, ASeedReplaysExactly) {
  const auto run = [](uint64_t seed) {
    Tally tally;
    run_trial(Plan::faulty(seed, Faults::kCacheErrors), tally);
    return std::tuple(tally.cuts, tally.cache.items, tally.volumes.items);
  };
  EXPECT_EQ(run(1), run(1));
  EXPECT_NE(run(1), run(2));
}

}  // namespace
}  // namespace bcache::sim
