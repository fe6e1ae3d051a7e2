// How witnesses that the cache may have overwritten are weighed against the rest.
#include "engine/identity/witnesses.h"

#include <gtest/gtest.h>

namespace bcache {
namespace {

// A remote disk full of data, of which nothing is known but its witnesses.
class Witnesses : public testing::Test {
 protected:
  // `count` of them, `stride` sectors apart.
  void add(uint64_t first, uint64_t count, uint64_t stride, Witness::State state, bool matches) {
    const uint32_t checksum = Witness::checksum_of(disk_.part({begin_, begin_ + Sector(1)}));
    for (uint64_t i = 0; i < count; ++i) {
      const uint32_t expected = matches ? checksum : ~checksum;
      witnesses_.push_back({state, Sector(first + i * stride), expected, expected});
    }
  }

  Verdict verdict() const {
    Testimony testimony;
    hear_witnesses(witnesses_, volume_, {&disk_, 1}, testimony);
    const BackingIdentity remote{.address = 1};
    return judge({.identity = remote}, {.identity = remote, .content = testimony}).verdict;
  }

 private:
  const VolumeId volume_{1};
  const Sector begin_ = volume_.span().begin;
  const Probe disk_{SectorRange::at(begin_, to_sectors(1_MiB)), ByteVector((1_MiB).value, 'x')};
  std::vector<Witness> witnesses_;
};

TEST_F(Witnesses, UnflushedWritesToTheStartOfADiskDoNotOutvoteTheRest) {
  add(0, 16, 1, Witness::State::kUnsure, false);
  add(100, 3, 100, Witness::State::kSure, true);
  EXPECT_EQ(verdict(), Verdict::kSame);
}

TEST_F(Witnesses, AFewSureBlocksWithDataOutweighATrimOfAllTheRest) {
  add(100, 15, 100, Witness::State::kUnsure, false);
  add(0, 24, 1, Witness::State::kSure, true);
  add(32, 2, 8, Witness::State::kUnsure, true);
  EXPECT_EQ(verdict(), Verdict::kCannotTell);
  add(24, 1, 1, Witness::State::kSure, true);
  EXPECT_EQ(verdict(), Verdict::kSame);
}

TEST_F(Witnesses, AMatchingStartDoesNotOutvoteTheRestEither) {
  add(0, 16, 1, Witness::State::kUnsure, true);
  add(100, 10, 100, Witness::State::kUnsure, false);
  EXPECT_EQ(verdict(), Verdict::kCannotTell);
}

TEST_F(Witnesses, OneSureSectorContradictsTheRestOfItsBlock) {
  add(0, 7, 1, Witness::State::kSure, true);
  add(7, 1, 1, Witness::State::kSure, false);
  EXPECT_EQ(verdict(), Verdict::kChanged);
}

}  // namespace
}  // namespace bcache
