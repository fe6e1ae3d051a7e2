// What the tests of a failing cache and of a failing backing have in common.
#pragma once

#include "tests/crash/scene.h"

namespace bcache::sim {

class FailingDevice : public testing::Test {
 protected:
  // Fails the next `times` operations of one kind.
  static void fail_next(Disk& disk, Op op, int times, Fault fault = {EIO}) {
    disk.inject([=](const Operation& operation) mutable {
      return operation.op == op && times-- > 0 ? fault : Fault();
    });
  }
  static void fail_within(Disk& disk, Op op, const std::vector<ByteRange>& ranges,
                          int error = EIO) {
    disk.inject([=](const Operation& operation) {
      const auto is_hit = [&](ByteRange range) { return range.overlaps(operation.range); };
      return Fault{operation.op == op && std::ranges::any_of(ranges, is_hit) ? error : 0};
    });
  }

  CheckedVolume& volume() { return scene_.volume(); }

  // Blocks 0 to 7 clean, and 16 to 23 dirty; all flushed, and none in memory.
  void start_with_clean_and_dirty_data(const Settings& settings = passive(Mode::kWriteback)) {
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
    ASSERT_SUCCEEDS(volume().write(block(0, 8)));
    ASSERT_SUCCEEDS(scene_.reconfigure(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(volume().write(block(16, 8)));
    ASSERT_SUCCEEDS(scene_.stop());
    ASSERT_SUCCEEDS(scene_.start(settings));
    // This brings the index into memory, from where a retirement rescues.
    ASSERT_SUCCEEDS(volume().unchecked().block_status({block(16)}).status());
  }

  void expect_all_data_after_a_power_cut() {
    scene_.crash(Crash::kPowerCut, Survival::kNothing);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    EXPECT_FALSE(scene_.retired());
    EXPECT_SUCCEEDS(volume().read_everything());
    EXPECT_SUCCEEDS(volume().drain());
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, tiny_hardware()};
};

}  // namespace bcache::sim
