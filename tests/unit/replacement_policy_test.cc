#include <gtest/gtest.h>

#include "engine/policy/history.h"
#include "engine/policy/worth.h"

namespace bcache {
namespace {

using Ranges = std::vector<SectorRange>;

SectorRange blocks(uint64_t first, uint64_t count = 1) {
  return SectorRange::at(Sector(8 * first), Sector(8 * count));
}

class ReadHistory : public testing::Test {
 protected:
  void let_time_pass() { history_.note_write(blocks(1U << 20, 4_MiB / 4_KiB)); }

  History history_{64_MiB, 1_MiB};
};

TEST_F(ReadHistory, CountsReadsInQuickSuccessionAsOne) {
  history_.note_miss(blocks(30, 4));
  for (int i = 0; i < 8; ++i) EXPECT_EQ(history_.note_hit(blocks(30, 4)), Sector(0));
  let_time_pass();
  EXPECT_EQ(history_.note_hit(blocks(31, 2)), Sector(16));
  let_time_pass();
  EXPECT_EQ(history_.note_hit(blocks(31, 2)), Sector(0));
  EXPECT_EQ(history_.take_hot(blocks(0, 100)), Ranges{blocks(31, 2)});
  EXPECT_EQ(history_.take_hot(blocks(0, 100)), Ranges{});
}

TEST_F(ReadHistory, TakesTheFirstReadOfAGuessForAMiss) {
  history_.note_miss(blocks(0, 8));
  let_time_pass();
  EXPECT_EQ(history_.known_from_earlier(blocks(4, 8)), Sector(32));
  history_.note_guess(blocks(0, 8));
  EXPECT_EQ(history_.note_hit(blocks(2)), Sector(0));
  let_time_pass();
  EXPECT_EQ(history_.note_hit(blocks(2, 2)), Sector(8));
}

TEST_F(ReadHistory, TakesCachedDataThatItHasNeverHeardOfForOld) {
  EXPECT_EQ(history_.note_hit(blocks(5)), Sector(8));
}

TEST_F(ReadHistory, GivesAHotBlockToEachExtentThatSharesIt) {
  history_.note_hit(blocks(1));
  const Ranges halves = {{Sector(8), Sector(11)}, {Sector(11), Sector(16)}};
  for (const SectorRange half : halves) EXPECT_EQ(history_.take_hot(half), Ranges{half});
}

TEST_F(ReadHistory, ForgetsTheOldestRegions) {
  history_.note_miss(blocks(0));
  for (uint64_t region = 1; region < 50000; ++region) history_.note_miss(blocks(32 * region));
  let_time_pass();
  EXPECT_EQ(history_.known_from_earlier(blocks(0)), Sector(0));
  EXPECT_EQ(history_.known_from_earlier(blocks(uint64_t{32} * 49900)), Sector(8));
}

TEST(ReadHistoryOfALargeCache, KeepsToItsMemory) {
  History history(16384_GiB, 1_MiB);
  EXPECT_LE(history.memory(), 1_MiB);
  // At the end of the last volume, if that is the largest disk that nbdkit serves.
  const SectorRange last = SectorRange::at(Sector(UINT64_MAX) - to_sectors(1_GiB), Sector(8));
  EXPECT_EQ(history.note_hit(last), Sector(8));
  EXPECT_EQ(history.take_hot(last), Ranges{last});
}

TEST(Worth, IsGreaterForDataThatIsReadInSmallRequests) {
  const Sector amount = to_sectors(1_MiB);
  const auto in_requests_of = [&](ByteCount size) {
    return worth_of(Merit::kHot, amount, to_sectors(size));
  };
  EXPECT_EQ(in_requests_of(4_KiB), 16 * in_requests_of(64_KiB));
  EXPECT_EQ(in_requests_of(128_KiB), in_requests_of(32_MiB));
}

TEST(Worth, AddsUpAsAnAgeThatIsNeverNegative) {
  const WorthScale scale = WorthScale::of(to_sectors(512_KiB), 40000);
  const auto once = static_cast<uint32_t>(scale.after_gaining(scale.worthless(), 8));
  EXPECT_NEAR(once - scale.after_gaining(once, 8), scale.half_life, 20);
  EXPECT_NEAR(scale.discounted(once, to_sectors(256_KiB)) - once, scale.half_life, 1);
  EXPECT_EQ(scale.after_gaining(once, 1e9), 0);
}

TEST(Worth, FadesFasterWhileOnlyEvictedDataIsAskedFor) {
  const Sector amount(128);
  Ageing ageing;
  EXPECT_LT(ageing.by_storing(Merit::kAskedFor, amount, amount), amount);
  EXPECT_GT(ageing.by_storing(Merit::kReturned, amount, amount), amount * 4);
  ageing.note_hot(amount, to_sectors(1_GiB));
  EXPECT_EQ(ageing.by_storing(Merit::kReturned, amount, amount), amount);
}

TEST(Carrying, IsLimitedToAQuarterOfWhatComesIn) {
  const Sector capacity(100000);
  CarryAllowance allowance;
  allowance.earn(capacity, capacity);
  EXPECT_FALSE(allowance.spares(Sector(500), Sector(1000), capacity));
  EXPECT_TRUE(allowance.spend(Sector(25000)));
  EXPECT_FALSE(allowance.spend(Sector(1)));
  EXPECT_TRUE(allowance.spares(Sector(500), Sector(1000), capacity));
  EXPECT_FALSE(allowance.spares(Sector(100), Sector(1000), capacity));
}

}  // namespace
}  // namespace bcache
