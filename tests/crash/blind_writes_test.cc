// Writes into an index that has outgrown its memory.
#include "engine/offline/check.h"
#include "tests/crash/anatomy.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

class BlindWrite : public testing::Test {
 protected:
  static constexpr uint64_t kSectors = 8192;

  // With smaller nodes the index may grow a level, and a write would wait for an interior node.
  static Hardware hardware() {
    GeometryRequest geometry = kTinyGeometry;
    geometry.node_size = 8_KiB;
    return Hardware::with(geometry, 1024, {.size = 8_MiB});
  }

  // Each sector is a key of its own, and its neighbours are in other buckets.
  void SetUp() override {
    constexpr uint64_t kStride = 1021;
    settings_.memory = 128_KiB;
    ASSERT_SUCCEEDS(scene_.start(settings_));
    for (uint64_t i = 0; i < kSectors; ++i)
      ASSERT_SUCCEEDS(scene_.volume().write(sectors(i * kStride % kSectors, 1)));
    ASSERT_SUCCEEDS(scene_.cache().collect_garbage());
    for (uint64_t first = kSectors / 4; first < kSectors; first += 16)
      ASSERT_SUCCEEDS(scene_.volume().read(sectors(first, 1)));
  }

  static ByteRange sectors(uint64_t first, uint64_t count) {
    return ByteRange::at(kSectorSize * first, kSectorSize * count);
  }
  // In the first quarter, whose leaves those reads have pushed out of memory.
  void overwrite_some() {
    for (uint64_t first = 0; first < kSectors / 4; first += 64)
      ASSERT_SUCCEEDS(scene_.volume().write(sectors(first, 1), true));
  }
  uint64_t count(CacheCounter counter) { return scene_.cache().report().counters[counter]; }
  CheckReport check(const CheckOptions& options = {}) {
    auto report = check_cache(simulation_, scene_.notes(), scene_.devices(), options);
    EXPECT_SUCCEEDS(report.status());
    return report ? *report : CheckReport();
  }

  Simulation simulation_{1};
  Settings settings_ = passive(Mode::kWriteback);
  Scene scene_{simulation_, hardware()};
};

TEST_F(BlindWrite, ReadsNoLeafAndIsCountedRightOnceWritesHaveStopped) {
  const uint64_t reads = count(CacheCounter::kNodeReads);
  overwrite_some();
  EXPECT_EQ(count(CacheCounter::kNodeReads), reads);
  EXPECT_GT(scene_.report().dirty, kSectorSize * kSectors);
  simulation_.sleep(10s);
  EXPECT_EQ(scene_.report().dirty, kSectorSize * kSectors);
}

TEST_F(BlindWrite, IsCountedRightAfterACrash) {
  overwrite_some();
  scene_.crash(Crash::kPowerCut);
  EXPECT_EQ(check().problems, std::vector<std::string>());
  ASSERT_SUCCEEDS(scene_.start(settings_));
  simulation_.sleep(10s);
  EXPECT_EQ(scene_.report().dirty, kSectorSize * kSectors);
  EXPECT_SUCCEEDS(scene_.volume().read_everything());
}

TEST_F(BlindWrite, OverADamagedLeafRetiresTheCacheAndSurvivesTheRepair) {
  const Image image = scene_.cache_disk().medium().visible();
  for (const Structure& leaf : find_structures(image, Structure::Kind::kLeaf))
    scene_.cache_disk().flip_bit(leaf.copies.at(0) + 20_B);
  const uint64_t blind_writes = count(CacheCounter::kBlindWrites);
  ASSERT_SUCCEEDS(scene_.volume().write(sectors(0, 1), true));
  ASSERT_EQ(count(CacheCounter::kBlindWrites), blind_writes + 1);
  EXPECT_EQ(errno_of(scene_.volume().read(sectors(1, 1))), EIO);
  // The leaf is now known to be unreadable.
  EXPECT_EQ(errno_of(scene_.volume().write(sectors(2, 1))), EIO);
  scene_.stop().ignore();
  EXPECT_TRUE(simulation_.logged("has been written over"));

  EXPECT_TRUE(check({.repair = true, .force = true}).repaired);
  EXPECT_EQ(check().problems, std::vector<std::string>());
  ASSERT_SUCCEEDS(scene_.start(settings_));
  EXPECT_SUCCEEDS(scene_.volume().read(sectors(0, 1)));
}

}  // namespace
}  // namespace bcache::sim
