#include "engine/base/range_locks.h"

#include <gtest/gtest.h>

namespace bcache {
namespace {

constexpr SectorRange kWide{Sector(0), Sector(100)};
constexpr SectorRange kNarrow{Sector(10), Sector(20)};

TEST(RangeLocks, ALockSpoilsAWatch) {
  RangeLocks locks;
  RangeLocks::Claim watch = locks.watch(kWide);
  (void)locks.lock(kNarrow);
  EXPECT_FALSE(watch.secure());
}

// Or learning a backing's holes would make the fills that are under way drop their data.
TEST(RangeLocks, SecuredWatchesSpoilNoOther) {
  RangeLocks locks;
  RangeLocks::Claim earlier = locks.watch(kNarrow);
  RangeLocks::Claim wide = locks.watch(kWide);
  ASSERT_TRUE(wide.secure());
  RangeLocks::Claim later = locks.watch(kNarrow);
  EXPECT_TRUE(earlier.secure());
  EXPECT_TRUE(later.secure());
}

}  // namespace
}  // namespace bcache
