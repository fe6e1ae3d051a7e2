#include <gtest/gtest.h>

#include "engine/policy/bypass.h"
#include "engine/policy/stream_memory.h"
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

TEST_F(Streams, GoOnWhereCompressedClustersOverlapByLessThanASector) {
  for (uint64_t i = 0; i < 200; ++i) request(37031_B * i, 37376_B);
  EXPECT_EQ(request(37031_B * 200, 37376_B), Bypass::kSequential);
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

bool is_cached(bool is_write, ByteCount run, StreamOutlook outlook, ByteCount cutoff = kAutoSize) {
  outlook.capacity = 1_GiB;
  outlook.prospect.outstanding = run;
  return decide_bypass({.sequential_cutoff = cutoff},
                       {.is_write = is_write, .run = {.length = run}, .outlook = outlook}) ==
         Bypass::kNo;
}

TEST(BypassPolicy, CachesASlowerBackingsStreamsWhileThereIsSpace) {
  for (const bool is_write : {false, true}) {
    EXPECT_TRUE(is_cached(is_write, 1_GiB, {.backing_is_slower = true, .has_unused_space = true}));
    EXPECT_FALSE(is_cached(is_write, 1_GiB, {.backing_is_slower = true}));
    EXPECT_FALSE(is_cached(is_write, 1_GiB, {.has_unused_space = true}));
  }
}

TEST(BypassPolicy, AbsorbsABurstInAFullCacheUnlessItIsFullOfDirtyData) {
  EXPECT_TRUE(is_cached(true, 100_MiB, {.backing_is_much_slower = true}));
  EXPECT_FALSE(is_cached(true, 100_MiB, {.backing_is_slower = true}));
  EXPECT_FALSE(is_cached(false, 100_MiB, {.backing_is_much_slower = true}));
  EXPECT_FALSE(is_cached(true, 100_MiB,
                         {.is_back = true, .backing_is_slower = true, .hold_pressure = 0.97}));
}

TEST(BypassPolicy, TakesOnlySoMuchOnTrust) {
  const StreamOutlook promising{.prospect = {.is_likely_back = true}};
  EXPECT_TRUE(is_cached(false, 100_MiB, promising));
  EXPECT_FALSE(is_cached(false, 200_MiB, promising));
  EXPECT_FALSE(is_cached(true, 600_MiB, promising));
}

TEST(BypassPolicy, KeepsToACutoffThatIsSet) {
  const StreamOutlook best{.is_back = true, .backing_is_slower = true, .has_unused_space = true};
  EXPECT_TRUE(is_cached(false, 5_MiB, {.is_back = true}));
  EXPECT_FALSE(is_cached(false, 5_MiB, best, 4_MiB));
  EXPECT_FALSE(is_cached(true, 5_MiB, best, 4_MiB));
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

class ReturningStreams : public testing::Test {
 protected:
  // Returns how much of a new run would be cached.
  ByteCount run(ByteCount begin, ByteCount length, bool is_write = false) {
    ByteCount cached;
    ++streams_;
    for (ByteCount done = 4_MiB; done < length; done += 256_KiB) {
      const ByteRange request = ByteRange::at(begin + done, 256_KiB);
      const bcache::Run run{.length = done + 256_KiB, .stream = streams_};
      const bool is_back = memory_.comes_back(request, run, is_write);
      prospect_ = memory_.remember(request, run, is_write, 256_MiB, now_);
      if (prospect_.is_likely_back || is_back) cached += 256_KiB;
    }
    return cached;
  }

  StreamMemory memory_;
  StreamMemory::Prospect prospect_;
  TimePoint now_;
  uint64_t streams_ = 0;
};

TEST_F(ReturningStreams, AreCachedTheSecondTimeUnlessTheyCouldNotHaveFitted) {
  EXPECT_EQ(run(0_B, 100_MiB), 0_B);
  EXPECT_EQ(run(0_B, 100_MiB), 96_MiB);
  StreamMemory longer;
  for (const uint64_t night : {1, 2}) {
    for (ByteCount at; at < 1_GiB; at += 1_MiB) {
      const bcache::Run backup{.length = at + 1_MiB, .stream = night};
      ASSERT_FALSE(longer.comes_back(ByteRange::at(at, 1_MiB), backup, false));
      ASSERT_FALSE(
          longer.remember(ByteRange::at(at, 1_MiB), backup, false, 256_MiB, now_).is_likely_back);
    }
  }
}

TEST_F(ReturningStreams, TeachItToCacheTheirLikeButNotABackup) {
  for (uint64_t file = 0; file < 4; ++file) {
    const ByteCount cached = run(1_GiB * file, 15_MiB, true);
    EXPECT_EQ(cached, file == 0 ? 0_B : 11_MiB) << file;
    run(1_GiB * file, 15_MiB);
  }
  EXPECT_LE(run(10_GiB, 1_GiB, true), 12_MiB);
  EXPECT_EQ(run(20_GiB, 1_GiB), 0_B);
}

TEST_F(ReturningStreams, AreGivenUpOnWhenTheyStopComingBack) {
  for (uint64_t i = 0; i < 40; ++i) run(1_GiB * (i / 2), 15_MiB);
  EXPECT_EQ(run(100_GiB, 15_MiB), 11_MiB);
  for (uint64_t i = 1; i < 100; ++i) run(100_GiB + 1_GiB * i, 15_MiB);
  EXPECT_EQ(run(300_GiB, 15_MiB), 0_B);
}

TEST_F(ReturningStreams, CountAsOneCopyUntilTheyPauseOrComeBack) {
  for (uint64_t part = 0; part < 4; ++part) run(1_GiB * part, 14_MiB, true);
  EXPECT_EQ(prospect_.outstanding, 40_MiB);
  run(0_B, 9_MiB);
  run(5_GiB, 5_MiB, true);
  EXPECT_EQ(prospect_.outstanding, 21_MiB);
  now_ += std::chrono::minutes(1);
  run(6_GiB, 5_MiB, true);
  EXPECT_EQ(prospect_.outstanding, 1_MiB);
}

TEST_F(ReturningStreams, DoNotIncludeAWriteOverWhatWasOnlyRead) {
  run(0_B, 20_MiB);
  EXPECT_EQ(run(0_B, 20_MiB, true), 0_B);
  EXPECT_EQ(run(0_B, 20_MiB, true), 16_MiB);
}

}  // namespace
}  // namespace bcache
