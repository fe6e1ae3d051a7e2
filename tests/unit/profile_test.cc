#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "engine/profile/fetch_plan.h"
#include "engine/profile/profile_text.h"
#include "engine/profile/recorder.h"
#include "tests/support/random.h"

namespace bcache {
namespace {

using testing::StartsWith;

// What the text reads, as it is printed; or the error.
std::string understood(std::string_view text) {
  const Result<Profile> profile = parse_profile(text);
  return profile ? print_profile(*profile) : profile.error().message;
}

constexpr FetchLimits kAmple{to_sectors(1_GiB), to_sectors(1_GiB), to_sectors(1_MiB)};

std::string planned(std::string_view text, const FetchLimits& limits = kAmple) {
  return print_profile({plan_fetches(*parse_profile(text), limits).fetches});
}

TEST(Profile, ListsEachSectorOnceInOrderOfFirstUse) {
  EXPECT_EQ(understood("R 8192 512\nR 1 1\nR 8192 512\nR 7680 2048\nR 9728 512\n"),
            "R 8192 512\nR 0 512\nR 7680 512\nR 8704 1536\n");
}

TEST(ProfileText, TakesWhatEditorsAndSpreadsheetsSave) {
  using namespace std::string_view_literals;
  for (const std::string_view text : {
           "R 1048576 4096"sv,
           "\xef\xbb\xbfR 1048576 4096\r\n"sv,
           "# Boot, \xc3\xa9t\xc3\xa9\r\r  r\t1M  4k # the first\r"sv,
           "W 0 512\nF\nZ 0 1G\nread 0x100000 0X1000\nR 5 0\n"sv,
           "\"R\";\"1048576\";4096;\n;;\n"sv,
           "R 1MiB 4KiB\n\xef\xbb\xbf"sv,
           "R OFFSET LENGTH\nR 1.0MB 8s"sv,
           "\xef\xbb\xbfop,offset,length\r\nR , 1 MiB , \"4 KiB\"\r\n"sv,
           "\"Type\"\t\"Start (bytes)\"\tsize_in_bytes\nR\t1048576\t4096"sv,
       }) {
    EXPECT_EQ(understood(text), "R 1048576 4096\n") << text;
  }
}

TEST(ProfileText, TakesTheReadsOfAnNbdkitLog) {
  EXPECT_EQ(understood("2026-01-31 14:03:22.1 Ready thread_model=3\n"
                       "2026-01-31 14:03:22.2 connection=1 Connect export='Read' size=0x100\n"
                       "2026-01-31 14:03:22.3 connection=1 Write id=1 offset=0x0 count=0x200 ...\n"
                       "2026-01-31 14:03:22.4 connection=1 Read id=2 offset=0x400 count=0x200 ...\n"
                       "2026-01-31 14:03:22.5 connection=1 ...Read id=2 return=0\n"
                       "Time unknown Read id=3 offset=0x1000 count=0x200 ...\n"
                       "2026-01-31 14:03:22.6 connection=1 Read id=4 off"),
            "R 1024 512\nR 4096 512\n");
}

TEST(ProfileText, NamesTheLineOfAnythingMalformed) {
  for (const std::string bad : {"R 1",
                                "R 1 2 3",
                                "X 0 512",
                                "R -1 512",
                                "R 1,024",
                                "R 1,024 512",
                                "R 1.5 512",
                                R"(R,"1,024")",
                                R"(R,"1,024",512)",
                                "R;1,024",
                                "R,1 024",
                                "R;1.024;512",
                                "R,1.05E+06,512",
                                "op,length,offset",
                                "op,offset (KiB),length",
                                "op,sector,count",
                                "R 0x 1",
                                "R 9223372036854775808 1",
                                "R 9000000T 1",
                                "<html>",
                                "2026-01-31 14:03:22.4 Read id=2"}) {
    EXPECT_THAT(understood("R 0 512\r\n\n# ok\r" + bad + "\nR 0 1"), StartsWith("line 4: ")) << bad;
  }
  EXPECT_THAT(understood(R"(R,"1,024",512)"), testing::HasSubstr(R"(no separators, not "1,024")"));
  EXPECT_THAT(understood("\x1b[2J"), testing::HasSubstr("\\x1b[2J"));
  EXPECT_LT(understood(std::string(1 << 20, '\0')).size(), 500U);
}

TEST(ProfileRecorder, StaysWithinTheBudgetAndLeavesRoomForOtherVolumes) {
  constexpr ByteCount kBudget = 1_MiB;
  std::atomic<uint64_t> memory = 0;
  {
    std::deque<ProfileRecorder> recorders;
    for (int volume = 0; volume < 8; ++volume) {
      ProfileRecorder& recorder = recorders.emplace_back(memory);
      for (uint64_t read = 0; read < 20000; ++read) {
        recorder.record(ByteRange::at(8_KiB * read, 4_KiB), kBudget);
        ASSERT_LE(memory, kBudget.value);
      }
      EXPECT_GT(recorder.profile().ranges.size(), 1000U);
      EXPECT_THAT(print_profile(recorder.profile()),
                  testing::HasSubstr(std::string(kCutShortComment)));
    }
  }
  EXPECT_EQ(memory, 0U);
}

TEST(FetchPlan, FetchesNeighboursAtTheTurnOfTheFirst) {
  EXPECT_EQ(planned("R 68K 64K\nR 5M 4K\nR 0 64K\nR 3M 4K\n"),
            "R 0 135168\nR 5242880 4096\nR 3145728 4096\n");
}

TEST(FetchPlan, LeavesOutWhatIsPastTheEndAndCountsWhatDoesNotFit) {
  const FetchLimits limits{to_sectors(4_MiB), to_sectors(2_MiB), to_sectors(1_MiB)};
  const std::string_view text = "R 9G 4K\nR 3584K 1G\nR 0 2M\n";
  EXPECT_EQ(planned(text, limits), "R 3670016 524288\nR 0 1048576\nR 1048576 524288\n");
  EXPECT_EQ(plan_fetches(*parse_profile(text), limits).left_out, to_sectors(512_KiB));
}

TEST(FetchPlan, CoversAnyProfileWithAtMostHalfAsMuchAgain) {
  sim::Random random(1);
  for (int trial = 0; trial < 50; ++trial) {
    ProfileBuilder reads;
    for (int read = 0; read < 300; ++read)
      reads.add(ByteRange::at(random.below(32_MiB), random.below(64_KiB)));
    RangeSet fetched;
    for (const SectorRange fetch : plan_fetches(reads.profile(), kAmple).fetches) {
      ASSERT_FALSE(fetched.overlaps(fetch));
      ASSERT_LE(fetch.length(), kAmple.request);
      fetched.add(fetch);
    }
    Sector wanted;
    for (const SectorRange range : reads.profile().ranges) {
      ASSERT_TRUE(fetched.contains(range));
      wanted += range.length();
    }
    EXPECT_LE(fetched.total(), wanted * 3 / 2);
    EXPECT_GT(fetched.total(), wanted);
  }
}

}  // namespace
}  // namespace bcache
