#include <gtest/gtest.h>

#include <set>

#include "engine/control/status.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

VolumeReport volume_that_read(const std::string& name, uint64_t hits, uint64_t misses) {
  VolumeReport volume{.name = name, .attached = true, .writable = true};
  volume.counters[VolumeCounter::kHits] = hits;
  volume.counters[VolumeCounter::kMisses] = misses;
  return volume;
}

CacheReadings readings_of(const std::vector<VolumeReport>& volumes) {
  const CacheReport report{.geometry = {.bucket_size = 1_MiB},
                           .volumes = volumes,
                           .devices = {DeviceReport{.path = "ssd", .buckets = 128}}};
  return take_readings(report, {.running = true}, Mode::kWriteback, {});
}

testing::AssertionResult has_text(const std::string& text, std::string_view part) {
  if (text.find(part) != std::string::npos) return testing::AssertionSuccess();
  return testing::AssertionFailure() << part << " is not in:\n" << text.substr(0, 2000);
}

TEST(Statistics, NoObjectHasTwoOfOneName) {
  const CacheReadings readings = readings_of({VolumeReport()});
  for (const Readings& object :
       {readings.total.now, readings.volumes[0].now, readings.devices[0]}) {
    std::set<std::string_view> names;
    for (const Reading& reading : object.all) {
      EXPECT_TRUE(names.insert(reading.statistic->name).second) << reading.statistic->name;
    }
  }
}

TEST(Statistics, TotalsSumCountsAndTakeTheWorstState) {
  VolumeReport dirty = volume_that_read("b", 0, 10);
  dirty.state = VolumeState::kDirty;
  dirty.dirty = 3_MiB;
  const Readings total = readings_of({volume_that_read("a", 30, 0), dirty}).total.now;
  EXPECT_EQ(total.number("cache_hit_ratio"), 75);
  EXPECT_EQ(total.text("state"), "dirty");
  EXPECT_EQ(total.human("dirty_data"), "3 MiB");
  EXPECT_FALSE(total.flag("backing_complete"));
}

TEST(Statistics, TheSummaryOpensWithWhatIsLeftAndHowLongItTakes) {
  VolumeReport volume = volume_that_read("", 0, 0);
  EXPECT_TRUE(status_summary(readings_of({volume})).starts_with("Backing:   complete"));
  volume.state = VolumeState::kDirty;
  volume.dirty = 250_MiB;
  volume.writeback_throughput = 2_MiB;
  EXPECT_TRUE(status_summary(readings_of({volume}))
                  .starts_with("Backing:   NOT complete: 250 MiB is dirty; about 2 min 5 s left"));
  volume.writeback_error = "No route to host";
  EXPECT_TRUE(has_text(status_summary(readings_of({volume})), "failing: No route to host"));
}

TEST(Statistics, AUsersTextStaysTextInEveryForm) {
  const CacheReadings readings = readings_of({volume_that_read("a\"\\\n\033\xff", 1, 0)});
  EXPECT_TRUE(has_text(status_json(readings), R"("name": "a\"\\\n\u001b\ufffdff")"));
  EXPECT_TRUE(has_text(status_prometheus(readings), R"(volume="a\"\\\\x0a\\x1b\\xff"} 1)"));
  EXPECT_TRUE(has_text(status_volumes(readings), R"(a"\\x0a\x1b\xff )"));
}

TEST(Statistics, NoTwoNamesLookAlikeInAnyForm) {
  const std::array names = {"a\tb",  "a\\x09b", "a\\x5cx09b", "a\\\tb", "\xff",     "\xfe",
                            "\\xff", "\ufffd",  "\ufffdff",   "\u0085", "\\xc2\x85"};
  for (const auto form : {status_json, status_prometheus, status_volumes, status_in_full}) {
    std::set<std::string> outputs;
    for (const char* name : names)
      outputs.insert(form(readings_of({volume_that_read(name, 1, 0)})));
    EXPECT_EQ(outputs.size(), names.size());
  }
}

TEST(Statistics, MetricsAreInBaseUnitsWithFamiliesAsLabels) {
  VolumeReport volume = volume_that_read("v", 1, 3);
  volume.counters[VolumeCounter::kBypassedFull] = 4096;
  const std::string metrics = status_prometheus(readings_of({volume}));
  const std::string labels = "{cache=\"" + Uuid().to_string() + R"(",volume="v")";
  EXPECT_TRUE(has_text(metrics, "bcache_cache_hit_ratio" + labels + "} 0.25\n"));
  EXPECT_TRUE(has_text(
      metrics, "bcache_bypassed_by_reason_bytes_total" + labels + ",reason=\"full\"} 4096\n"));
}

// In a full cache of 128 MiB: reads that hit nearby, and reads that missed at `distance`.
VolumeReport volume_that_missed_at(const std::string& name, double distance) {
  VolumeReport volume = volume_that_read(name, 6000, 4000);
  ReuseTally tally{.measured = {10000, 4000}, .evidence = 1000};
  tally.sampled[0] = {6000, 0};
  tally.sampled[ReuseTally::bin_of(distance)] = {4000, 4000};
  volume.reuse = {tally, tally, {.size = 128_MiB, .capacity = 128_MiB, .has_filled = true}};
  return volume;
}

TEST(Statistics, TheSummarySaysWhetherALargerCacheWouldHelp) {
  const auto summary = [](const VolumeReport& volume) {
    return status_summary(readings_of({volume}));
  };
  EXPECT_TRUE(has_text(summary(volume_that_read("", 5, 5)), "Size:      too few reads"));
  VolumeReport volume = volume_that_missed_at("", 3);
  EXPECT_TRUE(has_text(
      summary(volume),
      "Size:      at 64 MiB the hit ratio would be 60%, at 256 MiB 60%, at 512 MiB 100%\n"));
  volume.reuse.room.smallest = 100_MiB;
  volume.counters[VolumeCounter::kHits] = 0;
  EXPECT_TRUE(
      has_text(summary(volume),
               "Size:      at 256 MiB the hit ratio would be 60%, at 512 MiB 100% (lately 60%)\n"));
  volume.reuse.requests = {};
  EXPECT_TRUE(has_text(summary(volume), "and 512 MiB 100%, against 60% now\n"));
  volume = volume_that_missed_at("", 5);
  EXPECT_TRUE(has_text(summary(volume), "would not help; at 64 MiB the hit ratio would be 60%\n"));
  volume.reuse.room.has_filled = false;
  EXPECT_TRUE(has_text(summary(volume), "would not help: this one has not filled;"));
}

TEST(Statistics, MetricsHaveACurveForEachVolumeAndOneForAll) {
  const std::string metrics = status_prometheus(readings_of(
      {volume_that_missed_at("a", 3), volume_that_missed_at("b", 5), volume_that_read("c", 0, 0)}));
  const std::string name = "predicted_hits_by_size_ratio{cache=\"" + Uuid().to_string() + "\",";
  EXPECT_TRUE(has_text(metrics, name + R"(volume="a",size_percent="400"} 1)"));
  EXPECT_TRUE(has_text(metrics, name + R"(volume="b",size_percent="400"} 0.6)"));
  EXPECT_FALSE(has_text(metrics, name + R"(volume="c")"));
  EXPECT_TRUE(has_text(metrics, "bcache_overall_" + name + R"(size_percent="400"} 0.8)"));
}

TEST(Statistics, QuantilesComeFromTheHistogram) {
  Histogram sizes;
  for (int i = 0; i < 99; ++i) sizes.record(4096);
  sizes.record(1000000);
  CacheReport report;
  report.histograms[Distribution::kReadSize] = sizes.snapshot();
  const DistributionReading reading = take_readings(report, {}, {}, {}).distributions.front();
  EXPECT_EQ(reading.count, 100);
  EXPECT_EQ(reading.quantile(0.99), 4096);
  EXPECT_EQ(reading.quantile(1), 1 << 20);
}

TEST(CounterHistory, EachWindowHoldsItsSpanAndAtMostATenthMore) {
  CounterHistory history;
  VolumeReport volume = volume_that_read("", 0, 0);
  // One hit a second, for two days.
  for (Duration elapsed = 0s; elapsed < 48h; elapsed += 1s) {
    if (history.wants_sample(TimePoint(elapsed))) history.sample(TimePoint(elapsed), {volume});
    const RecentCounts recent = history.recent(volume);
    for (size_t i = 0; i < recent.size(); ++i) {
      const std::chrono::seconds covered(recent[i][VolumeCounter::kHits]);
      ASSERT_TRUE(covered >= std::min(elapsed, kTimeWindows[i].span));
      ASSERT_TRUE(covered <= kTimeWindows[i].span * 11 / 10);
    }
    ++volume.counters[VolumeCounter::kHits];
  }
}

}  // namespace
}  // namespace bcache
