// A volume that is served while its backing has not been reached.
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

class Offline : public testing::TestWithParam<Mode> {
 protected:
  // The first four blocks are cached.
  void warm_up(Scene& scene) {
    ASSERT_SUCCEEDS(scene.start(passive(GetParam())));
    ASSERT_SUCCEEDS(scene.volume().read(block(0, 4)));
    ASSERT_SUCCEEDS(scene.stop());
  }
  // Starts offline, does `work`, and returns the outcome of the attach that follows.
  Status start_offline(Scene& scene, const std::function<void(CheckedVolume&)>& work) {
    was_served_ = false;
    scene.while_offline = [&](CheckedVolume& volume) {
      was_served_ = true;
      work(volume);
    };
    Status started = scene.start(passive(GetParam()));
    scene.while_offline = {};
    return started;
  }
  static bool absorbs() { return GetParam() == Mode::kWriteback; }

  Simulation simulation_{1};
  bool was_served_ = false;
};

TEST_P(Offline, ServesHitsAndKeepsThemThroughWritesThatFail) {
  Scene scene(simulation_, tiny_hardware());
  warm_up(scene);
  const auto backing_requests = [&] {
    Disk& disk = scene.backing_disk();
    return disk.count(Op::kRead) + disk.count(Op::kWrite) + disk.count(Op::kFlush);
  };
  const uint64_t before = backing_requests();
  ASSERT_SUCCEEDS(start_offline(scene, [&](CheckedVolume& volume) {
    EXPECT_EQ(errno_of(volume.read(block(3, 2))), kUnreachable);
    EXPECT_EQ(errno_of(volume.write(block(0))), absorbs() ? 0 : kUnreachable);
    EXPECT_EQ(errno_of(volume.zero(block(1))), absorbs() ? 0 : kUnreachable);
    EXPECT_SUCCEEDS(volume.flush());
    EXPECT_SUCCEEDS(volume.read(block(0, 4)));
    EXPECT_EQ(backing_requests(), before);
  }));
  EXPECT_TRUE(was_served_);
  EXPECT_EQ(*scene.volume().unchecked().changes_found(), 0U);
  EXPECT_SUCCEEDS(scene.volume().drain());
}

TEST_P(Offline, KeepsThePromisesThroughACutAnywhere) {
  Scene scene(simulation_, tiny_hardware());
  warm_up(scene);
  Tally tally;
  scene.cut_everywhere(tally);
  ASSERT_SUCCEEDS(start_offline(scene, [&](CheckedVolume& volume) {
    for (uint64_t number = 0; number < 8; ++number)
      EXPECT_EQ(errno_of(volume.write(block(number), true)) == 0, absorbs());
  }));
  EXPECT_SUCCEEDS(scene.volume().drain());
  scene.on_change = {};
  EXPECT_GT(tally.cuts, absorbs() ? 16U : 2U);
}

TEST_P(Offline, NeverWritesToABackingThatComesBackChanged) {
  Scene scene(simulation_, tiny_hardware());
  warm_up(scene);
  const ByteVector other((4_KiB).value, 0x5a);
  const Status attached = start_offline(scene, [&](CheckedVolume& volume) {
    EXPECT_EQ(errno_of(volume.write(block(0), true)) == 0, absorbs());
    scene.backing_disk().poke(0_B, other);
  });
  EXPECT_EQ(errno_of(attached), absorbs() ? ESTALE : 0);
  if (attached) {
    EXPECT_NE(*scene.volume().unchecked().changes_found(), 0U);
  }
  EXPECT_EQ(scene.backing_disk().peek(block(0)), other);
}

TEST_P(Offline, IsNotForAnotherBacking) {
  Scene scene(simulation_, tiny_hardware());
  warm_up(scene);
  scene.backing_id = "another";
  ASSERT_SUCCEEDS(start_offline(scene, [](CheckedVolume& /*volume*/) {}));
  EXPECT_FALSE(was_served_);
}

TEST_P(Offline, TakesNoDirtyDataWhileALabelSaysClean) {
  Hardware hardware = tiny_hardware();
  hardware.labelled = true;
  Scene scene(simulation_, hardware);
  warm_up(scene);
  ASSERT_SUCCEEDS(start_offline(scene, [](CheckedVolume& volume) {
    EXPECT_EQ(errno_of(volume.write(block(0))), kUnreachable);
    EXPECT_SUCCEEDS(volume.read(block(0, 4)));
  }));
  EXPECT_TRUE(was_served_);
}

TEST_P(Offline, AWriteThatARetiredCacheRefusesDoesNotKeepTheBackingFromReturning) {
  Scene scene(simulation_, tiny_hardware());
  warm_up(scene);
  ASSERT_SUCCEEDS(start_offline(scene, [&](CheckedVolume& volume) {
    Settings settings = passive(GetParam());
    settings.error_limit = 1;
    ASSERT_SUCCEEDS(scene.reconfigure(settings));
    scene.cache_disk().fail(Op::kRead);
    ASSERT_FALSE(volume.read(block(0)));
    ASSERT_TRUE(scene.retired());
    scene.cache_disk().inject({});
    EXPECT_EQ(errno_of(volume.write(block(0))), kUnreachable);
  }));
  EXPECT_TRUE(was_served_);
}

INSTANTIATE_TEST_SUITE_P(Modes, Offline, testing::Values(Mode::kWritethrough, Mode::kWriteback));

}  // namespace
}  // namespace bcache::sim
