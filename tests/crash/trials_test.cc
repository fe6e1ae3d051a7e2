// The seeded trials. Together they recover more than 20,000 cuts.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

Tally run_within_ceilings(uint64_t first_seed, const std::function<Plan(uint64_t)>& plan,
                          const std::function<bool(const Tally&)>& done) {
  Tally tally = run_trials(first_seed, plan, done);
  EXPECT_SUCCEEDS(tally.excuses.check_ceilings());
  return tally;
}

Tally run_until_cuts(uint64_t first_seed, const std::function<Plan(uint64_t)>& plan,
                     uint64_t cuts) {
  return run_within_ceilings(first_seed, plan,
                             [&](const Tally& tally) { return tally.cuts >= scaled(cuts); });
}

// Goes on past `cuts` until `has_reached` holds, and fails if that takes too long.
void run_until_reached(uint64_t first_seed, const std::function<Plan(uint64_t)>& plan,
                       uint64_t cuts, const std::function<bool(const Tally&)>& has_reached) {
  constexpr uint64_t kMostTrials = 300;
  EXPECT_TRUE(has_reached(run_within_ceilings(first_seed, plan, [&](const Tally& tally) {
    return tally.cuts >= scaled(cuts) && (has_reached(tally) || tally.trials >= kMostTrials);
  })));
}

std::function<Plan(uint64_t)> plans_with(Faults faults) {
  return [faults](uint64_t seed) { return Plan::faulty(seed, faults); };
}

std::function<Plan(uint64_t)> plans_with(Shape shape) {
  return [shape](uint64_t seed) { return Plan::shaped(seed, shape); };
}

// Each has seeds of its own. There are several so that they can run side by side.
class Trials : public testing::TestWithParam<uint64_t> {
 protected:
  static uint64_t first_seed() { return GetParam() * 10000; }
};

TEST_P(Trials, ThePromisesHoldAtACutAfterEveryChangeToADevice) {
  const Tally tally = run_within_ceilings(first_seed(), Plan::brief, [](const Tally& so_far) {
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
                                          CacheCounter::kNodeReads, CacheCounter::kBlindWrites,
                                          CacheCounter::kEvictedBuckets},
                               seen);
  };
  constexpr uint64_t kMostTrials = 50;
  EXPECT_TRUE(
      has_seen_everything(run_within_ceilings(first_seed(), Plan::lengthy, [&](const Tally& tally) {
        return tally.cuts >= scaled(1200) &&
               (has_seen_everything(tally) || tally.trials >= kMostTrials);
      })));
}

TEST_P(Trials, ThePromisesHoldWhileDevicesStall) {
  const Tally tally = run_until_cuts(first_seed(), plans_with(Faults::kDelays), 500);
  EXPECT_EQ(tally.excuses[Excuse::kRetirement], 0U);
}

TEST_P(Trials, ThePromisesHoldWhileTheCacheGivesErrors) {
  run_until_reached(first_seed(), plans_with(Faults::kCacheErrors), 800,
                    [](const Tally& tally) { return tally.excuses[Excuse::kRetirement] > 0; });
}

TEST_P(Trials, ThePromisesHoldWhileTheBackingGivesErrorsAndEachLossIsReported) {
  run_until_reached(first_seed(), plans_with(Faults::kBackingErrors), 800,
                    [](const Tally& tally) { return tally.losses > 0; });
}

TEST_P(Trials, ThePromisesHoldWhileDevicesFallSilent) {
  for (const Faults faults : {Faults::kSilence, Faults::kSilence | Faults::kBackingErrors}) {
    run_until_reached(first_seed(), plans_with(faults), 300,
                      [](const Tally& tally) { return tally.excuses[Excuse::kTimeout] > 0; });
  }
}

TEST_P(Trials, ThePromisesHoldWhileBackingsComeBackAsAnotherDisk) {
  const auto plan_for = [](uint64_t seed) {
    Plan plan = Plan::wandering(seed);
    if (seed % 2 == 0) plan.add_journals();
    return plan;
  };
  run_until_reached(first_seed(), plan_for, 300,
                    [](const Tally& tally) { return tally.reach.other_disks > 0; });
}

// Lost data counts at every later cut of its trial, so the ceiling needs many trials.
TEST_P(Trials, CorruptionCostsOnlyTheDirtyDataThatItHits) {
  run_until_reached(first_seed(), plans_with(Faults::kCorruption), 600, [](const Tally& tally) {
    return tally.trials >= scaled(60) && tally.checksum_errors > 0 &&
           tally.excuses[Excuse::kLostData] > 0 && tally.excuses[Excuse::kRefusedStart] > 0;
  });
}

TEST_P(Trials, ThePromisesHoldUnderSeveralKindsOfFaultAtOnce) {
  run_until_reached(first_seed(), Plan::mixed, 400,
                    [](const Tally& tally) { return tally.reach.mixed_faults > 0; });
}

TEST_P(Trials, ThePromisesHoldOfflineAndWhileTheCacheIsFilled) {
  run_until_reached(first_seed(), plans_with(Faults::kDelays), 100, [](const Tally& tally) {
    return tally.reach.offline_writes > 0 && tally.reach.fillings > 0;
  });
}

TEST_P(Trials, ThePromisesHoldThroughSplitsOfInteriorNodes) {
  run_until_reached(first_seed(), plans_with(Shape::kSmallNodes), 150,
                    [](const Tally& tally) { return tally.reach.interior_splits > 0; });
}

TEST_P(Trials, ThePromisesHoldWithSeveralOpenBucketsAndSeveralPagesOfThem) {
  run_until_reached(first_seed(), plans_with(Shape::kManyBuckets), 80, [](const Tally& tally) {
    return tally.reach.several_open_buckets > 0 && tally.reach.later_pages > 0;
  });
}

TEST_P(Trials, ThePromisesHoldWithBucketsOfSeveralSegments) {
  run_until_reached(first_seed(), plans_with(Shape::kLargeBuckets), 60,
                    [](const Tally& tally) { return tally.reach.later_segments > 0; });
}

TEST_P(Trials, DirtyDataNeverMeetsAnotherDiskOrABackupAndIsNeverLeftOut) {
  run_until_reached(first_seed() + 5000, Plan::brief, 300, [](const Tally& tally) {
    const Slips& slips = tally.slips;
    return slips.swaps_refused > 0 && slips.swaps_served > 0 && slips.new_caches_refused > 0 &&
           slips.restores_refused > 0 && slips.edits_served > 0 && slips.returns_refused > 0;
  });
}

TEST_P(Trials, AJournaledBackingAloneIsFromOneMomentAtEveryCut) {
  const auto plan = [](uint64_t seed) {
    Plan journaled = Plan::any(seed);
    journaled.add_journals();
    return journaled;
  };
  run_until_reached(first_seed() + 7000, plan, 2500, [](const Tally& tally) {
    const Takeovers& takeovers = tally.takeovers;
    return takeovers.count >= tally.cuts && takeovers.replays > 0 && takeovers.cuts > 0 &&
           takeovers.old_caches_refused > 0 && takeovers.old_caches_served > 0;
  });
}

TEST_P(Trials, SnapshotsAreOfOneInstantAndDisksGrowAtAnyCut) {
  const auto plan = [](uint64_t seed) {
    Plan busy = Plan::any(seed);
    busy.weights[Action::kSnapshot] = 60;
    busy.add_growth();
    if (seed % 2 == 0) busy.add_journals();
    return busy;
  };
  run_until_reached(first_seed() + 8000, plan, 400, [](const Tally& tally) {
    return tally.reach.snapshot_reads > 0 && tally.reach.grown_disks > 0;
  });
}

INSTANTIATE_TEST_SUITE_P(Seeds, Trials, testing::Range<uint64_t>(1, 1 + scaled(3)));

TEST(Excuses, AreHeldToTheirCeilingsAndToTheFaultsThatCauseThem) {
  Excuses excuses;
  excuses.grant(Excuse::kRefusedStart);
  excuses.add_trial(Plan::faulty(1, Faults::kBackingErrors), {.cuts = 10000});
  EXPECT_FALSE(excuses.check_ceilings());
  excuses.add_trial(Plan::faulty(1, Faults::kCorruption), {.cuts = 10000});
  EXPECT_SUCCEEDS(excuses.check_ceilings());
  for (int cut = 0; cut < 5000; ++cut) excuses.grant(Excuse::kRefusedStart);
  EXPECT_FALSE(excuses.check_ceilings());
}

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
