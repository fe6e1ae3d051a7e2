#include "engine/policy/miss_curve.h"

#include <gtest/gtest.h>

#include <cmath>
#include <list>
#include <thread>
#include <unordered_map>

#include "engine/format/extent.h"
#include "tests/support/random.h"

namespace bcache {
namespace {

using enum MissCurve::ReadKind;
using enum SizeForecast::Verdict;

constexpr size_t kHalf = kPresentSize - 2;
constexpr size_t kTwice = kPresentSize + 2;
constexpr size_t kFourTimes = kPresentSize + 4;

class ExactLru {
 public:
  explicit ExactLru(uint64_t capacity) : capacity_(capacity) {}

  bool use(uint64_t key) {
    const auto [place, is_new] = places_.try_emplace(key);
    if (!is_new) order_.erase(place->second);
    place->second = order_.insert(order_.begin(), key);
    if (order_.size() > capacity_) {
      places_.erase(order_.back());
      order_.pop_back();
    }
    return !is_new;
  }

 private:
  uint64_t capacity_;
  std::list<uint64_t> order_;
  std::unordered_map<uint64_t, std::list<uint64_t>::iterator> places_;
};

// A curve that watches an exact LRU cache of kUnits units.
struct WatchedCache {
  static constexpr uint64_t kUnits = 8192;

  explicit WatchedCache(ByteCount size = 32_MiB)
      : unit(to_sectors(size / kUnits)), room{.size = size, .capacity = size, .has_filled = true} {}

  SectorRange range_of(uint64_t index, uint16_t volume = 0) const {
    return SectorRange::at(VolumeId{volume}.span().begin + unit * index, unit);
  }
  void read(uint64_t index, uint16_t volume = 0) {
    const SectorRange range = range_of(index, volume);
    const bool hit = cache.use(range.begin.value);
    curve.record_read(curve.account(volume), range, kCached, hit ? Sector() : unit);
  }
  void read_at_random(uint64_t count, uint64_t span) {
    for (uint64_t i = 0; i < count; ++i) read(random.below(span));
  }
  // Past the cache, and in a volume of its own.
  void stream(ByteCount size) {
    const Sector step = to_sectors(1_MiB);
    for (Sector at; at < to_sectors(size); at += step) {
      const SectorRange range = SectorRange::at(VolumeId{1}.span().begin + at, step);
      curve.record_read(curve.account(1), range, kStreamed, step);
    }
  }
  SizeForecast forecast(uint16_t volume = 0) { return forecast_sizes(curve.profiles()[volume]); }
  double hits_at(size_t point, uint16_t volume = 0) {
    return forecast(volume).requests[point].value_or(-1);
  }

  const Sector unit;
  CacheRoom room;
  MissCurve curve{[this] { return room; }};
  ExactLru cache{kUnits};
  sim::Random random{1};
};

constexpr uint64_t kUnits = WatchedCache::kUnits;

TEST(SectorSample, HasOneSectorInEachRunAndFewerOfTheSameAtEachLevel) {
  // The last volume's runs end at 2^64.
  const Sector end = VolumeId{kMaxVolumes - 1}.span().end;
  const Sector begin = end - Sector((1 << 14) - 1);
  for (unsigned level = 2; level < 12; ++level) {
    const SectorSample sample(level);
    std::vector<Sector> found;
    for (Sector at = sample.first_in({begin, end}); at != end; at = sample.next(at, end)) {
      EXPECT_EQ((at - begin) / sample.stride(), found.size());
      EXPECT_TRUE(SectorSample(level - 1).contains(at));
      found.push_back(at);
    }
    EXPECT_GE(found.size() + 1, Sector(1 << 14) / sample.stride());
    std::vector<Sector> contained;
    for (Sector at = begin; at < end; at += Sector(1)) {
      if (sample.contains(at)) contained.push_back(at);
    }
    EXPECT_EQ(found, contained);
  }
}

TEST(RecencyList, AgreesWithAPlainList) {
  RecencyList list;
  std::vector<Sector> plain;
  sim::Random random(1);
  for (int step = 0; step < 20000; ++step) {
    if (list.is_full()) {
      plain.resize(std::min<size_t>(plain.size(), 500));
      ASSERT_EQ(list.cut_at(500), plain.size());
      list.rebuild();
    }
    const Sector sector(random.below(uint64_t{800}));
    std::optional<uint32_t> ahead;
    if (const auto place = std::ranges::find(plain, sector); place != plain.end()) {
      ahead = place - plain.begin();
      plain.erase(place);
    }
    if (random.one_in(10)) {
      list.forget(sector);
      continue;
    }
    ASSERT_EQ(list.touch(sector, RecencyList::Use::kCached), ahead);
    plain.insert(plain.begin(), sector);
  }
}

TEST(MissCurve, IsCloseToExactLruInSmallAndHugeCachesAndTakesUnderAMegabyte) {
  for (const ByteCount size : {32_MiB, 1_GiB, 16384_GiB}) {
    WatchedCache watched(size);
    std::vector<ExactLru> others;
    others.reserve(kCurveSizes.size());
    for (const unsigned percent : kCurveSizes) others.emplace_back(kUnits * percent / 100);
    std::array<double, kCurveSizes.size()> hits{};
    constexpr int kReads = 100000;
    for (int i = 0; i < kReads; ++i) {
      // Skewed, over eight times the cache.
      const double uniform = static_cast<double>(watched.random.below(uint64_t{1} << 30)) / 0x1p30;
      const auto index = static_cast<uint64_t>(std::pow(uniform, 4) * kUnits * 8);
      watched.read(index);
      for (size_t point = 0; point < hits.size(); ++point) hits[point] += others[point].use(index);
    }
    for (size_t point = 0; point < hits.size(); ++point)
      EXPECT_NEAR(watched.hits_at(point), hits[point] / kReads, 0.03) << size.value << " " << point;
    EXPECT_LT(watched.curve.memory(), 1_MiB);
  }
}

TEST(MissCurve, ALoopALittleLargerThanTheCacheWantsALargerOne) {
  WatchedCache watched;
  for (uint64_t i = 0; i < kUnits * 22; ++i) watched.read(i % (kUnits * 11 / 10));
  EXPECT_EQ(watched.forecast().verdict, kLargerHelps);
  EXPECT_EQ(watched.hits_at(kPresentSize), 0);
  EXPECT_GT(watched.hits_at(kPresentSize + 1), 0.9);
}

TEST(MissCurve, AStreamWantsALargerCacheOnlyIfItComesAgainAndDoesNotFit) {
  const auto verdict_after = [](int passes, ByteCount size) {
    WatchedCache watched;
    for (int pass = 0; pass < passes; ++pass) watched.stream(size);
    return watched.forecast(1).verdict;
  };
  EXPECT_EQ(verdict_after(20, 40_MiB), kLargerHelpsBytes);
  EXPECT_EQ(verdict_after(1, 1_GiB), kLargerDoesNotHelp);
  EXPECT_EQ(verdict_after(40, 20_MiB), kLargerDoesNotHelp);
}

TEST(MissCurve, ABackupDoesNotPushTheWorkingSetAway) {
  WatchedCache watched;
  for (int round = 0; round < 20; ++round) {
    watched.read_at_random(kUnits, kUnits * 3 / 2);
    watched.stream(256_MiB);
  }
  EXPECT_NEAR(watched.hits_at(kHalf), 0.33, 0.04);
  EXPECT_GT(watched.hits_at(kTwice), 0.9);
}

TEST(MissCurve, AnOldWorkloadFades) {
  WatchedCache watched;
  watched.read_at_random(kUnits * 64, kUnits * 4);
  EXPECT_EQ(watched.forecast().verdict, kLargerHelps);
  watched.read_at_random(kUnits * 128, kUnits / 4);
  EXPECT_EQ(watched.forecast().verdict, kLargerDoesNotHelp);
  EXPECT_GT(watched.hits_at(kHalf), 0.98);
}

TEST(MissCurve, SaysNothingAfterFewReadsOrAClearingOrAResize) {
  WatchedCache watched;
  watched.read_at_random(500, kUnits * 2);
  EXPECT_EQ(watched.forecast().verdict, kTooFewReads);
  EXPECT_EQ(watched.forecast().requests, HitCurve());
  watched.read_at_random(kUnits * 10, kUnits * 2);
  EXPECT_EQ(watched.forecast().verdict, kLargerHelps);
  watched.curve.clear();
  EXPECT_EQ(watched.forecast().verdict, kTooFewReads);

  watched.read_at_random(kUnits, kUnits * 2);
  EXPECT_GT(watched.hits_at(kFourTimes), 0.98) << "the sample should have been kept";
  watched.room.size = watched.room.capacity = 128_MiB;
  watched.cache = ExactLru(kUnits * 4);
  for (uint64_t i = 0; i < kUnits * 2; ++i) watched.cache.use(watched.range_of(i).begin.value);
  EXPECT_EQ(watched.forecast().verdict, kTooFewReads);
  watched.read_at_random(kUnits, kUnits * 2);
  EXPECT_NEAR(watched.hits_at(0), 0.5, 0.06);
}

TEST(MissCurve, WaitsToKnowWhatAWarmCacheHolds) {
  WatchedCache watched;
  watched.room.is_empty = false;
  watched.read_at_random(kUnits, kUnits * 2);
  EXPECT_EQ(watched.forecast().verdict, kTooFewReads);
  watched.read_at_random(kUnits * 2, kUnits * 2);
  EXPECT_EQ(watched.forecast().verdict, kLargerHelps);
}

TEST(MissCurve, AWarmCacheThatNeverMissesWouldMissAtHalfTheSize) {
  WatchedCache watched;
  watched.room.is_empty = false;
  for (uint64_t i = 0; i < kUnits; ++i) watched.cache.use(watched.range_of(i).begin.value);
  watched.read_at_random(kUnits * 20, kUnits * 9 / 10);
  EXPECT_EQ(watched.hits_at(kPresentSize), 1);
  EXPECT_NEAR(watched.hits_at(kHalf), 0.56, 0.04);
}

TEST(MissCurve, ACacheHasFilledOnceItEvicts) {
  WatchedCache watched;
  watched.room.has_filled = false;
  watched.read_at_random(kUnits, kUnits / 2);
  EXPECT_EQ(watched.forecast().verdict, kNotFull);
  ++watched.room.evictions;
  EXPECT_EQ(watched.forecast().verdict, kLargerDoesNotHelp);
}

TEST(MissCurve, VolumesCompeteForTheCacheAndEachHasItsOwnCurve) {
  WatchedCache watched;
  // The first would fit on its own. The second never reads anything twice.
  for (uint64_t i = 0; i < kUnits * 15; ++i) {
    watched.read(i % (kUnits * 3 / 4), 0);
    watched.read(i, kMaxVolumes - 1);
  }
  EXPECT_EQ(watched.hits_at(kPresentSize, 0), 0);
  EXPECT_GT(watched.hits_at(kTwice, 0), 0.9);
  EXPECT_EQ(watched.hits_at(kFourTimes, kMaxVolumes - 1), 0);
}

TEST(MissCurve, WrittenDataWouldHitUnlessItHasBeenTrimmed) {
  for (const uint64_t trimmed : {uint64_t{0}, kUnits * 3 / 2, uint64_t{1} << 40}) {
    WatchedCache watched;
    watched.curve.record_fill({Sector(0), watched.unit * kUnits * 3 / 2});
    if (trimmed != 0) watched.curve.forget({Sector(0), watched.unit * trimmed});
    for (uint64_t i = 0; i < kUnits * 3 / 2; ++i) watched.read(i);
    EXPECT_NEAR(watched.hits_at(kTwice), trimmed == 0 ? 1 : 0, 0.01);
  }
}

TEST(MissCurve, ThinDataLeavesLessRoomAtEverySize) {
  WatchedCache watched;
  watched.room.reserved = 16_MiB;
  watched.room.smallest = 24_MiB;
  watched.cache = ExactLru(kUnits / 2);
  watched.read_at_random(kUnits * 40, kUnits * 2);
  EXPECT_NEAR(watched.hits_at(kTwice), 0.75, 0.04);
  EXPECT_FALSE(watched.forecast().requests[kHalf]);
}

TEST(MissCurve, PassesThroughTheMeasuredRatio) {
  // As if readahead saved every second miss.
  WatchedCache watched;
  for (uint64_t i = 0; i < kUnits * 40; ++i) {
    const SectorRange range = watched.range_of(watched.random.below(kUnits * 4));
    const bool hit = watched.cache.use(range.begin.value) || i % 2 == 0;
    watched.curve.record_read(watched.curve.account(0), range, kCached,
                              hit ? Sector() : watched.unit);
  }
  EXPECT_NEAR(watched.hits_at(kHalf), 1 - 0.875 / 2, 0.03);
  EXPECT_NEAR(watched.hits_at(kPresentSize), 1 - 0.75 / 2, 0.01);
  EXPECT_NEAR(watched.hits_at(kTwice), 1 - 0.5 / 2, 0.03);
}

TEST(MissCurve, LosesNoReadOfManyThreads) {
  // Too little is read for any fading, but enough for the sample to be halved.
  WatchedCache watched(64_GiB);
  MissCurve::Account& account = watched.curve.account(0);
  const Sector length = to_sectors(256_KiB);
  std::vector<std::jthread> threads(4);
  for (uint64_t id = 0; id < threads.size(); ++id) {
    threads[id] = std::jthread([&, id] {
      for (uint64_t i = 0; i < 5000; ++i) {
        watched.curve.record_read(account, SectorRange::at(length * (i * 4 + id), length), kCached,
                                  length);
        if (i % 1000 == 0) watched.curve.profiles();
      }
    });
  }
  threads.clear();
  const ReuseTally tally = watched.curve.profiles()[0].requests;
  EXPECT_EQ(tally.measured.missed, 20000);
  EXPECT_NEAR(tally.sampled[ReuseTally::kFarBin].all, 20000, 200);
}

}  // namespace
}  // namespace bcache
