#include <gtest/gtest.h>

#include "engine/base/range_set.h"
#include "engine/policy/backing_model.h"
#include "engine/policy/readahead.h"
#include "engine/policy/widener.h"
#include "tests/support/random.h"

namespace bcache {
namespace {

using std::chrono::microseconds;
using std::chrono::milliseconds;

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

class Streaming : public testing::Test {
 protected:
  // Reads the next 128 KiB of a run, which has a GiB of its own.
  void read(uint64_t stream, ByteCount position) {
    const ByteRange request = ByteRange::at(1_GiB * stream + position, 128_KiB);
    const bool missed = request.end > planned_[stream];
    asked_ += request.length();
    if (missed) missed_ += request.length();
    const ReadaheadLimits limits{1_MiB, 16_MiB, 1024_GiB};
    for (const ByteRange fetch :
         readahead_.plan(request, {position + 128_KiB, {}, stream}, missed, limits)) {
      guessed_ += fetch.length();
      planned_[stream] = fetch.end;
    }
  }
  void read_run(ByteCount length) {
    ++runs_;
    for (ByteCount at; at < length; at += 128_KiB) read(runs_, at);
  }

  Readahead readahead_;
  std::map<uint64_t, ByteCount> planned_;
  uint64_t runs_ = 0;
  ByteCount asked_;
  ByteCount missed_;
  ByteCount guessed_;
};

TEST_F(Streaming, LearnsWhereRunsEnd) {
  for (int i = 0; i < 30; ++i) read_run(4_MiB);
  EXPECT_LE((missed_ + guessed_).value, (asked_ * 11 / 10).value);
  EXPECT_LE(missed_.value, (asked_ / 10).value);
}

TEST_F(Streaming, WastesLittleOnRunsOfAnyLength) {
  sim::Random chance(1);
  for (int i = 0; i < 200; ++i) read_run(128_KiB * (2 + chance.below(2U << chance.below(8))));
  EXPECT_LE((missed_ + guessed_).value, (asked_ * 3 / 2).value);
  EXPECT_LE(missed_.value, (asked_ / 5).value);
}

TEST_F(Streaming, LongRunsSideBySideGetTheirWholeWindowAfterShortOnes) {
  for (int i = 0; i < 100; ++i) read_run(1_MiB);
  for (ByteCount at; at < 128_MiB; at += 128_KiB) {
    for (const uint64_t stream : {201, 202, 203}) read(stream, at);
  }
  for (const uint64_t stream : {201, 202, 203})
    EXPECT_GE((planned_[stream] - 1_GiB * stream).value, (143_MiB).value);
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

TEST(BackingModelPolicy, DoesNotTakeAFastLinkForANearOne) {
  BackingModel model;
  model.record(4_KiB, milliseconds(1));
  for (int i = 0; i < 50; ++i) model.record(1_MiB, microseconds(1300));
  EXPECT_GT(model.latency(), microseconds(900));
  EXPECT_TRUE(model.is_slower_than_an_ssd());
  EXPECT_GT(model.balanced_request(), 1_MiB);
}

TEST(BackingModelPolicy, LearnsOfANarrowLinkFromShortRequests) {
  BackingModel model;
  for (int i = 0; i < 50; ++i) {
    model.record(4_KiB, milliseconds(2));
    model.record(64_KiB, milliseconds(17));
  }
  EXPECT_LT(model.balanced_request(), 16_KiB);
}

TEST(BackingModelPolicy, KnowsAnSsdThoughSomeRequestsQueue) {
  BackingModel model;
  for (int i = 0; i < 50; ++i) {
    model.record(4_KiB, microseconds(i % 8 == 0 ? 100 : 5000));
    model.record(1_MiB, milliseconds(i % 8 == 0 ? 2 : 20));
    ASSERT_FALSE(model.is_slower_than_an_ssd());
  }
}

// A cache that never evicts.
class Widening : public testing::Test {
 protected:
  void read(ByteCount offset, ByteCount length) {
    const SectorRange range = SectorRange::at(to_sectors(offset), to_sectors(length));
    widener_.note_read(range);
    asked_ += length;
    SectorRange gap = range.widen_to(Surroundings::kReach);
    SectorRange missed = range;
    for (const SectorRange held : cached_.within(gap)) {
      if (held.begin <= missed.begin) missed.begin = std::max(missed.begin, gap.begin = held.end);
      if (held.end >= range.end)
        missed.end = std::min(missed.end, gap.end = std::min(gap.end, held.begin));
    }
    if (missed.empty()) return;
    const SectorRange fetch = widener_.widen({missed, gap, history_}, request_cost_);
    ASSERT_TRUE(fetch.contains(missed) && gap.contains(fetch));
    history_.note_miss(missed);
    cached_.add(fetch);
    ++requests_;
    fetched_ += to_bytes(fetch.length());
  }
  void start_counting() { requests_ = 0, asked_ = fetched_ = 0_B; }
  ByteCount somewhere() { return 1_MiB * chance_.below(1U << 24); }
  // Reads every block of a file, in no order.
  void read_file(uint64_t blocks) {
    const ByteCount file = somewhere();
    const uint64_t first = chance_.below(blocks);
    for (uint64_t i = 0; i < blocks; ++i) read(file + 4_KiB * ((first + i * 5) % blocks), 4_KiB);
  }

  sim::Random chance_{1};
  History history_{1_GiB, 16_MiB};
  Widener widener_;
  RangeSet cached_;
  ByteCount request_cost_ = 1_MiB;
  uint64_t requests_ = 0;
  ByteCount asked_;
  ByteCount fetched_;
};

TEST_F(Widening, LearnsHowMuchIsReadTogetherOnBothSides) {
  for (int i = 0; i < 2000; ++i) read_file(16);
  start_counting();
  for (int i = 0; i < 500; ++i) read_file(16);
  EXPECT_LE(requests_, 525U);
  EXPECT_LE(fetched_, asked_ * 21 / 20);
}

TEST_F(Widening, StopsWithoutLocalityAndStartsAgainWithIt) {
  for (int i = 0; i < 1000; ++i) read(somewhere(), 4_KiB);
  start_counting();
  for (int i = 0; i < 1000; ++i) read(somewhere(), 4_KiB);
  EXPECT_EQ(fetched_, asked_);

  for (int i = 0; i < 200; ++i) read_file(16);
  start_counting();
  for (int i = 0; i < 100; ++i) read_file(16);
  EXPECT_LE(requests_, 150U);
}

TEST_F(Widening, WastesLessThanIsUsedHoweverCheapBytesAre) {
  request_cost_ = 1_GiB;
  for (int i = 0; i < 40000; ++i) {
    const ByteCount region = somewhere();
    for (int j = 0; j < 3; ++j) read(region + 4_KiB * chance_.below(32), 4_KiB);
  }
  EXPECT_GT(fetched_, asked_ * 3 / 2);
  EXPECT_LT(fetched_, asked_ * 5 / 2);
}

TEST_F(Widening, RisksNoBytesWhereTheyCostMoreThanRequests) {
  request_cost_ = 1_KiB;
  for (int i = 0; i < 2000; ++i) {
    const ByteCount region = somewhere();
    for (int j = 0; j < 3; ++j) read(region + 4_KiB * chance_.below(32), 4_KiB);
  }
  EXPECT_LE(fetched_, asked_);
}

TEST_F(Widening, TakesARunAMegabyteAtATime) {
  for (ByteCount at; at < 256_MiB; at += 16_KiB) read(at, 16_KiB);
  EXPECT_LE(requests_, 300U);
}

}  // namespace
}  // namespace bcache
