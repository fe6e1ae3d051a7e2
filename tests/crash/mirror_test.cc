// A mirror's devices coming and going at awkward moments.
#include "engine/journal/superblock_store.h"
#include "engine/offline/check.h"
#include "tests/crash/inspection.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

class ChangingMirror : public testing::Test {
 protected:
  static Hardware mirrored() {
    Hardware hardware = tiny_hardware();
    hardware.caches.push_back(DeviceShape(hardware.caches.front()));
    return hardware;
  }

  // Blocks 0 to 7 dirty, on both devices and not in memory.
  void start_with_dirty_data(uint32_t error_limit) {
    Settings settings = passive(Mode::kWriteback);
    settings.memory = 64_KiB;  // Too little to keep hot data.
    settings.error_limit = error_limit;
    ASSERT_SUCCEEDS(scene_.start(settings));
    ASSERT_SUCCEEDS(scene_.volume().write(block(0, 8)));
    ASSERT_SUCCEEDS(scene_.stop());
    ASSERT_SUCCEEDS(scene_.start(settings));
  }

  // Returns when the second device has been dropped, long before the superblock says so.
  std::unique_ptr<Thread> begin_slow_removal(Scene& scene) {
    const auto is_stalled = std::make_shared<bool>();
    scene.cache_disk(0).inject([is_stalled](const Operation& operation) {
      const bool stalls = operation.op == Op::kWrite && !std::exchange(*is_stalled, true);
      return Fault{.delay = stalls ? 1min : 0min};
    });
    auto remover = simulation_.spawn("operator",
                                     [&scene] { EXPECT_SUCCEEDS(scene.cache().remove_mirror(1)); });
    EXPECT_TRUE(simulation_.eventually([&] { return *is_stalled; }, 1s));
    return remover;
  }

  DeviceReport second() { return scene_.cache().report().devices.at(1); }

  Simulation simulation_{1};
  Scene scene_{simulation_, mirrored()};
};

// The new device's generations start afresh, so the read's pointer looks live again.
TEST_F(ChangingMirror, AReadThatOutlastsTheReplacementOfItsDeviceIsRepeatedAndBlamesNobody) {
  start_with_dirty_data(1);
  ASSERT_SUCCEEDS(scene_.volume().read(block(7)));  // Loads the leaf.
  bool is_stalled = false;
  scene_.cache_disk(1).inject([&](const Operation& operation) {
    const bool stalls = operation.op == Op::kRead && !std::exchange(is_stalled, true);
    return Fault{.delay = stalls ? 1min : 0min};
  });
  bool is_answered = false;
  auto reader = simulation_.spawn("client", [&] {
    // Reads take turns between the devices.
    for (int turn = 0; turn < 2 && !is_stalled; ++turn)
      EXPECT_SUCCEEDS(scene_.volume().read(block(0)));
    is_answered = true;
  });
  ASSERT_TRUE(simulation_.eventually([&] { return is_stalled; }, 1s));

  ASSERT_SUCCEEDS(scene_.cache().remove_mirror(1));
  scene_.cache_disk(1).set_medium({});
  ASSERT_SUCCEEDS(scene_.volume().write(block(0)));
  ASSERT_SUCCEEDS(scene_.cache().add_mirror(*scene_.devices()[1]));
  ASSERT_FALSE(is_answered);
  reader.reset();

  EXPECT_EQ(second().state, DeviceState::kActive);
  EXPECT_EQ(second().counters[DeviceCounter::kChecksumErrors], 0U);
  EXPECT_GT(scene_.count(VolumeCounter::kReadRaces), 0U);
}

TEST_F(ChangingMirror, CopiesThatAreDamagedInDifferentChunksMakeUpAWholeOne) {
  start_with_dirty_data(8);
  const std::array places = {scene_.locate(block(0).begin), scene_.locate(block(1).begin)};
  ASSERT_SUCCEEDS(scene_.stop());
  for (size_t device = 0; device < places.size(); ++device) {
    const ByteRange sector = ByteRange::at(places[device], kSectorSize);
    ASSERT_EQ(scene_.cache_disk(0).peek(sector), scene_.cache_disk(1).peek(sector));
    scene_.cache_disk(device).flip_bit(sector.begin);
  }
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
  EXPECT_SUCCEEDS(scene_.volume().read(block(0, 8)));
}

TEST_F(ChangingMirror, ADamagedCopyIsNotTheLastWordIfTheOtherWasReclaimedDuringTheRead) {
  start_with_dirty_data(8);
  const ByteCount place = scene_.locate(block(0).begin);
  ASSERT_SUCCEEDS(scene_.stop());
  scene_.cache_disk(0).flip_bit(place);
  Inspection inspection(scene_.remains(Crash::kKill, simulation_.chance()));
  std::vector<Extent> extents;
  ASSERT_SUCCEEDS(inspection.store().map.lookup(kWholeIndex, extents).status());
  Extent moved = extents.at(0).split_into_chunks().at(0);
  for (Pointer& copy : moved.pointers) copy.generation ^= copy.bucket.device();

  ByteVector out(to_bytes(moved.range.length()).value);
  for (int turn = 0; turn < 2; ++turn) {
    ExtentRead read{&moved, out};
    inspection.store().reader.read({&read, 1}, false);
    EXPECT_EQ(read.outcome, ReadOutcome::kReclaimed);
  }
}

// A failed read drops the device and writes nothing, so the next commit is the first to know.
TEST_F(ChangingMirror, NoCrashReplaysAnEntryWithADeviceThatItLeavesOut) {
  start_with_dirty_data(1);
  std::vector<Remains> crashes;
  scene_.on_change = [&] { crashes.push_back(scene_.remains(Crash::kKill, simulation_.chance())); };
  scene_.cache_disk(1).fail(Op::kRead);
  for (uint64_t i = 0; i < 2; ++i) ASSERT_SUCCEEDS(scene_.volume().read(block(i)));
  ASSERT_EQ(second().state, DeviceState::kMissing);
  ASSERT_SUCCEEDS(scene_.volume().write(block(0, 8), true));
  scene_.on_change = nullptr;
  scene_.pull_plug();

  ASSERT_FALSE(crashes.empty());
  for (Remains& remains : crashes) {
    scene_.restore(std::move(remains));
    const auto report = check_cache(simulation_, scene_.notes(), scene_.devices());
    ASSERT_SUCCEEDS(report.status());
    EXPECT_EQ(report->problems, std::vector<std::string>());
  }
}

// Else what `invalidate` found gone with that device would be back after a crash.
TEST_F(ChangingMirror, ACommitWithNothingToWriteStillRecordsADroppedDevice) {
  start_with_dirty_data(1);
  ASSERT_SUCCEEDS(scene_.volume().read(block(0)));  // Loads the leaf.
  simulation_.sleep(10s);
  const auto remover = begin_slow_removal(scene_);
  ASSERT_SUCCEEDS(scene_.volume().unchecked().warmer().invalidate(block(100)));
  std::vector<std::string> damage;
  EXPECT_FALSE(read_superblock(*scene_.devices()[0], damage)->members[1].is_in_service());
}

// Clean data is on one device. Once that is dropped, its keys seem to need no erasing.
TEST_F(ChangingMirror, NoCrashRevivesCleanDataThatWasOverwrittenAfterItsDeviceWasDropped) {
  constexpr uint64_t kBlocks = 64;
  for (uint64_t target = 0; target < 20; target += 5) {
    Scene scene(simulation_, mirrored());
    // With dirty data, a start that meets untrue clean data is refused.
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
    ASSERT_SUCCEEDS(scene.reconfigure(passive(Mode::kWritethrough)));
    for (uint64_t i = 0; i < kBlocks; ++i) ASSERT_SUCCEEDS(scene.volume().write(block(100 + i)));
    ASSERT_SUCCEEDS(scene.volume().flush());
    simulation_.sleep(1s);

    const auto remover = begin_slow_removal(scene);
    ASSERT_SUCCEEDS(scene.volume().write(block(100 + target)));
    Tally tally;
    audit(scene.remains(Crash::kKill, simulation_.chance()), {}, target, tally);
  }
}

}  // namespace
}  // namespace bcache::sim
