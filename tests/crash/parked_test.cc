// A single export whose server is started on one disk after another.
#include "tests/crash/audit.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

enum class Source { kFile, kDevice, kRemote, kLabelled, kJournaled };

const ByteRange kWarm = block(0, 8);

// What `host` has left of the cache, with the backing of `disk`.
Remains with_backing(Remains host, const Remains& disk) {
  host.hardware = disk.hardware;
  host.backings = disk.backings;
  host.models = disk.models;
  host.inodes = disk.inodes;
  return host;
}

// Whether a start finds all of kWarm cached. The model checks what is read.
bool reads_warm(Scene& scene) {
  EXPECT_SUCCEEDS(scene.volume().read(kWarm));
  return scene.count(VolumeCounter::kMisses) == 0;
}

class Parked : public testing::TestWithParam<Source> {
 protected:
  static Hardware hardware_of(uint64_t image) {
    Hardware hardware = tiny_hardware();
    hardware.single_export = hardware.first_medium = image;
    hardware.kind = GetParam() == Source::kFile     ? DiskKind::kFile
                    : GetParam() == Source::kDevice ? DiskKind::kDevice
                                                    : DiskKind::kRemote;
    hardware.labelled = GetParam() == Source::kLabelled;
    if (GetParam() == Source::kJournaled) hardware.reserved = 256_KiB;
    return hardware;
  }
  Remains left() { return scene_.remains(Crash::kKill, simulation_.chance()); }

  // Stops any server, and puts that image in the backing's place.
  void change_to(uint64_t image) {
    if (scene_.running()) {
      ASSERT_SUCCEEDS(scene_.stop());
    }
    const Remains host = left();
    disks_.insert_or_assign(std::exchange(image_, image), host);
    if (!disks_.contains(image))
      disks_.emplace(
          image, Rig(simulation_, hardware_of(image)).remains(Crash::kKill, simulation_.chance()));
    scene_.restore(with_backing(host, disks_.at(image)));
  }
  bool is_warm(uint64_t image) {
    change_to(image);
    const Status started = scene_.start(passive(Mode::kWriteback));
    if (!started) simulation_.fail(started.error().message);
    return reads_warm(scene_);
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, hardware_of(1)};
  uint64_t image_ = 1;
  std::map<uint64_t, Remains> disks_;
};

TEST_P(Parked, ACutAnywhereInASwapKeepsBothDisks) {
  ASSERT_FALSE(is_warm(1));
  ASSERT_FALSE(is_warm(2));
  Tally tally;
  Random random(1);
  uint64_t refusals = 0;
  // An id vouches for a parked disk only until another is written.
  const bool has_only_an_id = GetParam() == Source::kDevice || GetParam() == Source::kRemote;
  bool may_have_written = false;
  // First to a parked volume, then to a new one.
  for (const uint64_t image : {1, 3}) {
    change_to(image);
    scene_.on_change = [&] {
      const Remains cut = scene_.remains(Crash::kPowerCut, random);
      audit(cut, {}, random.next(), tally);
      Simulation aside(random.next());
      Scene other(aside, with_backing(cut, disks_.at(2)));
      if (const Status started = other.start(passive(Mode::kWriteback)); !started) {
        EXPECT_EQ(errno_of(started), ESTALE);
        ++refusals;
        return;
      }
      EXPECT_TRUE(reads_warm(other) || (has_only_an_id && may_have_written));
      ASSERT_SUCCEEDS(other.stop());
      // Had dirty data been parked, this would lack it.
      other.restore(with_backing(other.remains(Crash::kKill, random), cut));
      ASSERT_SUCCEEDS(other.start(passive(Mode::kWriteback)));
      EXPECT_FALSE(other.report().dirty);
      // As at any start, a cut beside the marking of a file may cost its clean data.
      Scene direct(aside, cut);
      ASSERT_SUCCEEDS(direct.start(passive(Mode::kWriteback)));
      EXPECT_EQ(reads_warm(other), reads_warm(direct));
      EXPECT_SUCCEEDS(other.volume().read(block(16, 2)));
    };
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    may_have_written = true;
    ASSERT_SUCCEEDS(scene_.volume().write(block(16), true));
    ASSERT_SUCCEEDS(scene_.volume().write(block(17), true));
    scene_.on_change = {};
    EXPECT_EQ(reads_warm(scene_), image == 1);
    ASSERT_SUCCEEDS(scene_.volume().drain());
  }
  EXPECT_GT(tally.cuts, 20U);
  EXPECT_GT(refusals, 0U);
  EXPECT_EQ(is_warm(2), !has_only_an_id);
}

TEST_P(Parked, IsServedOffline) {
  ASSERT_FALSE(is_warm(1));
  ASSERT_FALSE(is_warm(2));
  bool was_served = false;
  scene_.while_offline = [&](CheckedVolume& volume) {
    was_served = true;
    EXPECT_SUCCEEDS(volume.read(kWarm));
  };
  EXPECT_TRUE(is_warm(1));
  EXPECT_TRUE(std::exchange(was_served, false));
  EXPECT_FALSE(is_warm(3));
  EXPECT_FALSE(was_served);
  EXPECT_TRUE(is_warm(2));
}

INSTANTIATE_TEST_SUITE_P(Images, Parked,
                         testing::Values(Source::kFile, Source::kDevice, Source::kRemote,
                                         Source::kLabelled, Source::kJournaled));

class ParkedWithHeader : public Parked {};

TEST_P(ParkedWithHeader, IsFoundAfterItHasMoved) {
  ASSERT_FALSE(is_warm(1));
  ASSERT_FALSE(is_warm(2));
  disks_.at(1).hardware.single_export = 3;
  EXPECT_TRUE(is_warm(1));
  EXPECT_TRUE(is_warm(2));
}

INSTANTIATE_TEST_SUITE_P(Images, ParkedWithHeader,
                         testing::Values(Source::kLabelled, Source::kJournaled));

class ParkedFile : public Parked {};

TEST_P(ParkedFile, TheOldestGoesBeyondTheLimitAndEmptyOnesDoNotCount) {
  constexpr uint64_t kLast = ParkedVolumes::kMost + 2;
  const auto read_one_sector = [&](uint64_t image) {
    change_to(image);
    EXPECT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
    EXPECT_SUCCEEDS(scene_.volume().read(ByteRange::at(0_B, kSectorSize)));
    return scene_.count(VolumeCounter::kMisses) == 0;
  };
  for (uint64_t image = 1; image <= kLast; ++image) ASSERT_FALSE(read_one_sector(image));
  EXPECT_TRUE(read_one_sector(2));
  ASSERT_SUCCEEDS(scene_.volume().unchecked().warmer().invalidate(scene_.volume().whole()));
  EXPECT_FALSE(read_one_sector(1));
  EXPECT_TRUE(read_one_sector(3));
}

TEST_P(ParkedFile, LosesItsPinsAndAgesOut) {
  ASSERT_FALSE(is_warm(1));
  ASSERT_SUCCEEDS(scene_.volume().unchecked().warmer().pin(kWarm));
  ASSERT_TRUE(scene_.cache().report().buckets.held_sectors);
  ASSERT_FALSE(is_warm(2));
  EXPECT_FALSE(scene_.cache().report().buckets.held_sectors);
  for (uint64_t image = 2; image < 6; ++image) {
    is_warm(image);
    for (int round = 0; round < 3; ++round) ASSERT_SUCCEEDS(scene_.volume().read_everything());
  }
  EXPECT_FALSE(is_warm(1));
  EXPECT_FALSE(scene_.report().pinned);
}

TEST_P(ParkedFile, InheritsNoLossAndOneWithALossIsNotParked) {
  ASSERT_FALSE(is_warm(1));
  ASSERT_FALSE(is_warm(2));
  ASSERT_SUCCEEDS(scene_.volume().write(block(16), true));
  ASSERT_SUCCEEDS(scene_.volume().drain());
  Remains killed = left();
  killed.ram.shared.clear();
  killed.past.has_risked_loss = true;
  scene_.restore(std::move(killed));
  ASSERT_FALSE(is_warm(3));
  EXPECT_EQ(errno_of(scene_.volume().unchecked().flush()), EIO);
  EXPECT_TRUE(is_warm(1));
  EXPECT_SUCCEEDS(scene_.volume().unchecked().flush());
  EXPECT_FALSE(is_warm(2));
}

INSTANTIATE_TEST_SUITE_P(Images, ParkedFile, testing::Values(Source::kFile));

}  // namespace
}  // namespace bcache::sim
