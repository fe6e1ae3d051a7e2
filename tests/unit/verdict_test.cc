// The rows of the table in verdict.h that no file or loop device can show.
#include "engine/identity/verdict.h"

#include <gtest/gtest.h>

namespace bcache {
namespace {

Verdict verdict_on(const BackingIdentity& then, const BackingIdentity& now, Testimony content) {
  return judge({.identity = then}, {.identity = now, .content = content}).verdict;
}

constexpr Testimony kBlank{.matches = 20};
constexpr Testimony kWithData{.matches = 20, .matches_with_data = 1};

TEST(Verdict, ABlankDeviceWithoutAnIdentifierNeedsAnId) {
  BackingIdentity device{.address = 1, .naming = Naming::kPassing};
  EXPECT_EQ(verdict_on(device, device, kBlank), Verdict::kCannotTell);
  EXPECT_EQ(verdict_on(device, device, kWithData), Verdict::kSame);
  device.id = "mine";
  EXPECT_EQ(verdict_on(device, device, kBlank), Verdict::kSame);
}

TEST(Verdict, OnlyADeviceWithAnIdentifierMayChangeItsName) {
  const BackingIdentity known{.address = 1, .medium = 5, .naming = Naming::kByMedium};
  EXPECT_EQ(verdict_on(known, {.address = 2, .medium = 5, .naming = Naming::kByMedium}, kBlank),
            Verdict::kSame);
  EXPECT_EQ(verdict_on(known, {.address = 1, .medium = 6, .naming = Naming::kByMedium}, kWithData),
            Verdict::kChanged);
  EXPECT_EQ(verdict_on(known, {.address = 2, .naming = Naming::kPassing}, kWithData),
            Verdict::kChanged);
}

TEST(Verdict, FindingNoDifferenceIsNotEnough) {
  const BackingIdentity remote{.address = 1};
  EXPECT_EQ(verdict_on(remote, remote, {}), Verdict::kCannotTell);
  EXPECT_EQ(verdict_on(remote, remote, {.matches = 20, .unsure_mismatches = 1}),
            Verdict::kCannotTell);
  EXPECT_EQ(verdict_on(remote, remote, kBlank), Verdict::kSame);
}

TEST(Verdict, OneContradictionOutweighsEverything) {
  const BackingIdentity file{.id = "mine", .address = 1, .medium = 5};
  EXPECT_EQ(verdict_on(file, file, {300, 300, 300, 0, 512_B}), Verdict::kChanged);
}

TEST(Verdict, Format1KnowsAFilterThatWasLeftOffByTheSize) {
  const BackingIdentity file{.medium = 5, .format1 = {{9, Format1File{.inode = 4, .size = 3_MiB}}}};
  const VolumeRecord record{.size = 1_MiB, .identity = file};
  EXPECT_EQ(judge(record, {.identity = file, .size = 1_MiB}).verdict, Verdict::kSame);
  EXPECT_EQ(judge(record, {.identity = file, .size = 3_MiB}).verdict, Verdict::kChanged);
}

TEST(Verdict, Format1NeedsOnlyWhatItRecorded) {
  const BackingIdentity now{.filters = 7, .address = 1, .unknown = 3, .format1 = {{9}}};
  EXPECT_EQ(verdict_on({.format1 = {{9}}}, now, {}), Verdict::kSame);
  EXPECT_EQ(verdict_on({.format1 = {{8}}}, now, kWithData), Verdict::kChanged);
}

}  // namespace
}  // namespace bcache
