// What the default settings keep, fetch and let pass, in the whole engine.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

constexpr ByteCount kCacheSize = 8_MiB;

class Policy : public testing::Test {
 protected:
  void SetUp() override { simulation_.stop_preempting(); }

  void start(Duration distance, ByteCount readahead = 0_B, ByteCount cutoff = 0_B) {
    scene_.backing_disk().set_latency(10us);
    scene_.backing_disk().set_distance(distance);
    settings_.memory = 4_MiB;  // Or the write buffers could hold every bucket.
    settings_.readahead = readahead;
    settings_.sequential_cutoff = cutoff;
    ASSERT_SUCCEEDS(scene_.start(settings_));
  }
  // Returns the requests that it cost the backing.
  uint64_t read(ByteCount begin, ByteCount length, ByteCount step, ByteCount stride = {}) {
    const uint64_t before = scene_.count(VolumeCounter::kBackingReads);
    for (ByteCount at = begin; at < begin + length; at += stride ? stride : step) {
      EXPECT_SUCCEEDS(scene_.volume().read(ByteRange::at(at, step)));
      simulation_.sleep(200us);
    }
    return scene_.count(VolumeCounter::kBackingReads) - before;
  }
  uint64_t count(CacheCounter counter) { return scene_.cache().report().counters[counter]; }

  Simulation simulation_{1};
  Scene scene_{simulation_, Hardware::with({.bucket_size = 64_KiB, .node_size = 16_KiB},
                                           kCacheSize / 64_KiB, {.size = 64_MiB})};
  Settings settings_{
      .mode = Mode::kWriteback, .congested_read = Duration(), .congested_write = Duration()};
};

TEST_F(Policy, BucketsThatAreAllHotStayWithoutBeingCopied) {
  start({});
  read(0_B, 2_MiB, 16_KiB);
  uint64_t misses = 0;
  for (ByteCount cold = 8_MiB; cold < 48_MiB; cold += 2_MiB) {
    misses += read(0_B, 2_MiB, 16_KiB);
    read(cold, 2_MiB, 16_KiB);
  }
  EXPECT_EQ(misses, 0U);
  EXPECT_LT(count(CacheCounter::kCarriedBytes), (512_KiB).value);
}

TEST_F(Policy, CarriesNoMoreThanAQuarterOfWhatComesIn) {
  start({});
  for (ByteCount at; at < 40_MiB; at += 1_MiB) {
    read(at, 1_MiB, 16_KiB);
    if (at) read(at - 1_MiB, 1_MiB, 16_KiB, 32_KiB);
  }
  EXPECT_GT(count(CacheCounter::kCarriedBytes), (2_MiB).value);
  EXPECT_LE(count(CacheCounter::kCarriedBytes), scene_.count(VolumeCounter::kBackingReadBytes) / 4);
}

TEST_F(Policy, WhatWasWorthKeepingStillIsAfterARestart) {
  start({});
  read(0_B, 2_MiB, 16_KiB);
  read(0_B, 2_MiB, 16_KiB);
  read(8_MiB, 4_MiB, 16_KiB);
  ASSERT_SUCCEEDS(scene_.stop());
  ASSERT_SUCCEEDS(scene_.start(settings_));
  read(16_MiB, 4_MiB, 16_KiB);
  EXPECT_LE(read(0_B, 2_MiB, 16_KiB), 16U);
  EXPECT_GT(read(8_MiB, 4_MiB, 16_KiB), 100U);
}

TEST_F(Policy, GuessesThatNobodyReadsGoBeforeOlderData) {
  start({});
  read(0_B, 2_MiB, 16_KiB);
  settings_.readahead = 256_KiB;
  ASSERT_SUCCEEDS(scene_.reconfigure(settings_));
  read(8_MiB, 7_MiB, 64_KiB, 256_KiB);
  EXPECT_GT(count(CacheCounter::kEvictedBuckets), 16U);
  EXPECT_EQ(read(0_B, 2_MiB, 16_KiB), 0U);
}

TEST_F(Policy, WarmingTakesThePlaceEvenOfHotData) {
  start({});
  for (int pass = 0; pass < 3; ++pass) read(0_B, 7_MiB, 4_KiB);
  ASSERT_SUCCEEDS(scene_.volume().unchecked().warmer().prefetch({16_MiB, 21_MiB}, {}));
  EXPECT_EQ(read(16_MiB, 5_MiB, 64_KiB), 0U);
}

TEST_F(Policy, AClientsHintTakesLittleFromHotData) {
  start({});
  for (int pass = 0; pass < 3; ++pass) read(0_B, 5_MiB, 4_KiB);
  ASSERT_SUCCEEDS(scene_.volume().unchecked().warmer().take_hint({16_MiB, 24_MiB}, {}));
  EXPECT_EQ(read(0_B, 5_MiB, 4_KiB), 0U);
}

TEST_F(Policy, AMissFetchesItsSurroundingsOnlyFromADistantBacking) {
  const auto read_backwards = [&](ByteCount begin) {
    uint64_t requests = 0;
    for (ByteCount at = begin + 4_MiB; at > begin; at -= 8_KiB)
      requests += read(at - 8_KiB, 8_KiB, 8_KiB);
    return requests;
  };
  start({}, kAutoSize);
  EXPECT_EQ(read_backwards(0_B), 512U);
  scene_.backing_disk().set_distance(1ms);
  EXPECT_LT(read_backwards(8_MiB), 100U);
}

TEST_F(Policy, AnErrorBesideAMissIsNotTheClients) {
  start(1ms, kAutoSize);
  read(0_B, 1_MiB, 8_KiB);
  const ByteRange bad = ByteRange::at(1_MiB + 8_KiB, 512_B);
  uint64_t failures = 0;
  scene_.backing_disk().inject([&](const Operation& operation) {
    const bool fails = operation.range.overlaps(bad);
    failures += fails ? 1 : 0;
    return Fault{.error = fails ? EIO : 0};
  });
  read(1_MiB, 8_KiB, 8_KiB);
  EXPECT_EQ(failures, 1U);
  scene_.backing_disk().inject({});
}

TEST_F(Policy, ABackupEvictsNothingButAStreamThatComesBackIsCached) {
  start({}, 0_B, kAutoSize);
  read(8_MiB, 8_MiB, 128_KiB);
  read(0_B, 4_MiB, 16_KiB, 32_KiB);
  read(0_B, 4_MiB, 16_KiB, 32_KiB);
  read(16_MiB, 5_MiB, 128_KiB);
  const uint64_t evicted = count(CacheCounter::kEvictedBuckets);
  const uint64_t bypassed = scene_.count(VolumeCounter::kBypassedSequential);
  read(21_MiB, 40_MiB, 128_KiB);
  EXPECT_EQ(scene_.count(VolumeCounter::kBypassedSequential) - bypassed, (40_MiB).value);
  EXPECT_LE(count(CacheCounter::kEvictedBuckets), evicted + 2);  // For the free list.

  for (int pass = 0; pass < 3; ++pass) read(55_MiB, 5_MiB, 128_KiB);
  EXPECT_EQ(read(55_MiB, 5_MiB, 128_KiB), 0U);
}

}  // namespace
}  // namespace bcache::sim
