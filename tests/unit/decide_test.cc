// The rows of the table in decide.h that no file or loop device can show.
#include "engine/identity/decide.h"

#include <gtest/gtest.h>

#include "engine/identity/owner_notes.h"
#include "tests/support/memory_notes.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

const SampleResult kBlank{.has_match = true};
const SampleResult kWithData{.has_match = true, .has_match_with_data = true};

Claimant holding(const BackingIdentity& identity, Sector dirty) {
  return {
      .cache = {{1}},
      .volume = VolumeRecord{.size = 1_MiB, .identity = identity, .dirty = dirty, .runs = {7, 8}},
      .subject = {{"cache"}}};
}

bool takes_dirty_data(const BackingIdentity& then, const BackingIdentity& now,
                      const SampleResult& samples) {
  return static_cast<bool>(
      decide(holding(then, Sector(1)), {.identity = now, .size = 1_MiB, .samples = samples}));
}

TEST(Decide, ABlankDeviceWithoutAnIdentifierNeedsAnId) {
  BackingIdentity device{.address = 1, .naming = Naming::kPassing};
  EXPECT_FALSE(takes_dirty_data(device, device, kBlank));
  EXPECT_TRUE(takes_dirty_data(device, device, kWithData));
  device.id = "mine";
  EXPECT_TRUE(takes_dirty_data(device, device, kBlank));
}

TEST(Decide, DirtyDataKeepsThePartThatItWasNotedFor) {
  const Claimant us = holding({}, Sector(1));
  sim::MemoryNotes notes;
  const auto note = [&](uint64_t part, const Uuid& cache) {
    return note_owner(notes, {{5, part}},
                      {.cache = cache, .run = 8, .state = OwnerState::kIncomplete});
  };
  ASSERT_TRUE(note(1, {{2}}));
  EXPECT_EQ(places_as_noted(notes, {{5}}, us.cache, *us.volume)[0].part, 0U);
  ASSERT_TRUE(note(UINT64_MAX, us.cache));
  EXPECT_EQ(places_as_noted(notes, {{5}}, us.cache, *us.volume)[0].part, UINT64_MAX);
}

TEST(Decide, OnlyADeviceWithAnIdentifierMayChangeItsName) {
  const BackingIdentity known{.address = 1, .medium = 5, .naming = Naming::kByMedium};
  EXPECT_TRUE(
      takes_dirty_data(known, {.address = 2, .medium = 5, .naming = Naming::kByMedium}, kBlank));
  EXPECT_FALSE(
      takes_dirty_data(known, {.address = 1, .medium = 6, .naming = Naming::kByMedium}, kWithData));
  EXPECT_FALSE(takes_dirty_data(known, {.address = 2, .naming = Naming::kPassing}, kWithData));
}

TEST(Decide, SamplesThatMatchVouchForNothing) {
  for (const std::string id : {"", "mine"}) {
    const BackingIdentity remote{.id = id, .address = 1};
    const auto decision =
        decide(holding(remote, {}), {.identity = remote, .size = 1_MiB, .samples = kWithData});
    EXPECT_EQ(decision->keeps_clean(), !id.empty());
  }
}

TEST(Decide, OneContradictionOutweighsAnId) {
  const BackingIdentity remote{.id = "mine", .address = 1};
  EXPECT_FALSE(
      takes_dirty_data(remote, remote, {.has_match_with_data = true, .contradiction = 512_B}));
}

TEST(Decide, SamplesThatCannotBeReadHaveNotPassed) {
  const BackingIdentity remote{.id = "mine", .address = 1};
  EXPECT_FALSE(takes_dirty_data(remote, remote, {.read = Error{EIO}}));
}

TEST(Decide, DirtyDataIsRefusedAfterAnyRunThatItDoesNotKnow) {
  const BackingIdentity remote{.id = "mine", .address = 1};
  const auto is_accepted_beside = [&](const std::vector<OwnerRecord>& notes) {
    return static_cast<bool>(
        decide(holding(remote, Sector(1)), {.identity = remote, .notes = notes, .size = 1_MiB}));
  };
  const OwnerRecord incomplete{.cache = {{1}}, .run = 8, .state = OwnerState::kIncomplete};
  EXPECT_TRUE(is_accepted_beside({{{{1}}, 7}}));
  EXPECT_TRUE(is_accepted_beside({{{{1}}, 8}, incomplete}));
  EXPECT_FALSE(is_accepted_beside({{{{1}}, 8}}));
  EXPECT_FALSE(is_accepted_beside({{{{1}}, 9}}));
  EXPECT_FALSE(is_accepted_beside({{{{2}}, 10}, incomplete}));
}

TEST(Decide, Format1KnowsAFilterThatWasLeftOffByTheSize) {
  const BackingIdentity file{.medium = 5, .format1 = {{.is_file = true, .size = 3_MiB}}};
  const StampReading reading{{1, 1, 3_MiB}};
  EXPECT_TRUE(
      decide(holding(file, Sector(1)), {.identity = file, .reading = reading, .size = 1_MiB}));
  EXPECT_FALSE(
      decide(holding(file, Sector(1)), {.identity = file, .reading = reading, .size = 3_MiB}));
}

TEST(Decide, OnlyTimesWithinTheLeaseAreOurOwn) {
  const Lease lease{WallTime(10s), WallTime(12s)};
  const auto change = [&](Duration modified, Duration changed) {
    return compare_stamp({1, 2}, lease,
                         {{3, 4},
                          WallTime(std::chrono::floor<WallTime::duration>(modified)),
                          WallTime(std::chrono::floor<WallTime::duration>(changed))});
  };
  EXPECT_EQ(change(11s, 12s), StampChange::kNone);
  EXPECT_EQ(change(11s, 13s), StampChange::kCtime);
  EXPECT_EQ(change(13s, 13s), StampChange::kModified);
  EXPECT_EQ(change(9s, 11s), StampChange::kModified);
}

}  // namespace
}  // namespace bcache
