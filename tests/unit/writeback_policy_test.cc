#include <gtest/gtest.h>

#include "engine/policy/writeback_rate.h"
#include "engine/writeback/runs.h"

namespace bcache {
namespace {

using std::chrono::milliseconds;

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

}  // namespace
}  // namespace bcache
