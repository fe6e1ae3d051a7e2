// Bytes that change on the cache while no server holds it.
#include "engine/offline/check.h"
#include "tests/crash/anatomy.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;
using Kind = Structure::Kind;

class Damage : public testing::Test {
 protected:
  static constexpr uint64_t kSectors = 1024;

  // Several leaves of extents, and then some journal entries, on a server that is killed.
  void fill(Mode mode) {
    ASSERT_SUCCEEDS(scene_.start(passive(mode)));
    for (uint64_t i = 0; i < kSectors; i += 2) ASSERT_SUCCEEDS(scene_.volume().write(sector(i)));
    ASSERT_SUCCEEDS(scene_.cache().collect_garbage());
    for (uint64_t i = 1; i < 12; i += 2) ASSERT_SUCCEEDS(scene_.volume().write(sector(i), true));
    simulation_.sleep(5s);
    data_ = scene_.locate(sector(100).begin);
    sound_ = scene_.remains(Crash::kPowerCut, simulation_.chance());
  }

  static ByteRange sector(uint64_t number) {
    return ByteRange::at(kSectorSize * number, kSectorSize);
  }
  std::vector<Structure> find(Kind kind) {
    std::vector<Structure> found = find_structures(sound_.caches[0].visible(), kind);
    EXPECT_FALSE(found.empty());
    return found;
  }
  // Back to the sound cache, with one bit wrong in each of these.
  void damage(const std::vector<ByteCount>& places) {
    scene_.restore(sound_);
    for (const ByteCount place : places) scene_.cache_disk().flip_bit(place + 20_B);
  }
  CheckReport check(const CheckOptions& options = {}) {
    auto report = check_cache(simulation_, scene_.notes(), scene_.devices(), options);
    EXPECT_SUCCEEDS(report.status());
    return report ? *report : CheckReport();
  }

  // Stops the server. The next so many reads of the first leaf fail.
  void fail_reads_of_a_leaf(uint64_t failures) {
    ASSERT_SUCCEEDS(scene_.stop());
    const ByteCount leaf =
        find_structures(scene_.cache_disk().medium().visible(), Kind::kLeaf).at(0).copies.at(0);
    scene_.cache_disk().inject([leaf, failures](const Operation& operation) mutable {
      if (operation.op != Op::kRead || operation.range.begin != leaf || failures == 0)
        return Fault();
      --failures;
      return Fault{EIO};
    });
  }

  void expect_no_loss_and_healing() {
    const CheckReport report = check();
    EXPECT_GT(report.problem_count, 0U);
    EXPECT_FALSE(report.loses_dirty_data);
    const size_t messages = simulation_.messages().size();
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kNone)));
    EXPECT_SUCCEEDS(scene_.volume().read_everything());
    EXPECT_GT(simulation_.messages().size(), messages);
    ASSERT_SUCCEEDS(scene_.stop());
    EXPECT_EQ(check().problems, std::vector<std::string>());
  }

  void expect_refusal() {
    const uint64_t changes = scene_.changes();
    EXPECT_EQ(errno_of(scene_.start(passive(Mode::kWriteback))), kDamaged);
    EXPECT_EQ(scene_.changes(), changes);
  }

  uint64_t count_unreadable_sectors() {
    uint64_t unreadable = 0;
    for (uint64_t i = 0; i < kSectors; ++i) {
      const Status read = scene_.volume().read(sector(i));
      EXPECT_TRUE(read || read.error().code == EIO);
      unreadable += read ? 0 : 1;
    }
    return unreadable;
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, tiny_hardware(96, kSectorSize* kSectors)};
  Remains sound_;
  ByteCount data_;
};

TEST_F(Damage, EitherCopyOfWhatIsStoredTwiceCostsNothingAndHeals) {
  fill(Mode::kWriteback);
  for (const Kind kind : {Kind::kSuperblock, Kind::kManifest, Kind::kBucketPage, Kind::kInterior}) {
    SCOPED_TRACE(static_cast<int>(kind));
    const std::vector<ByteCount> copies = find(kind).at(0).copies;
    damage({copies.at(0)});
    expect_no_loss_and_healing();

    // A start need not read the second, so it may be left to a repair.
    damage({copies.at(1)});
    EXPECT_TRUE(check({.repair = true}).repaired);
    EXPECT_EQ(check().problems, std::vector<std::string>());
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kNone)));
    EXPECT_SUCCEEDS(scene_.volume().read_everything());
  }
}

TEST_F(Damage, WhatAStartReadsAroundDoesNotStopItAtTheErrorLimit) {
  fill(Mode::kWriteback);
  damage({find(Kind::kManifest).at(0).copies.at(0), data_});
  Settings settings = passive(Mode::kWriteback);
  settings.error_limit = 1;
  ASSERT_SUCCEEDS(scene_.start(settings));
  EXPECT_FALSE(scene_.retired());
  EXPECT_EQ(count_unreadable_sectors(), 1U);
  EXPECT_TRUE(scene_.retired());
}

TEST_F(Damage, AnyOneJournalEntryCostsNothing) {
  fill(Mode::kWriteback);
  std::vector<Structure> entries = find(Kind::kJournalEntry);
  // The last only seals the journal, so it is not missed.
  damage(entries.back().copies);
  entries.pop_back();
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kNone)));
  EXPECT_SUCCEEDS(scene_.volume().read_everything());
  for (const Structure& entry : entries) {
    damage(entry.copies);
    expect_no_loss_and_healing();
  }
}

TEST_F(Damage, LostMetadataStopsTheStartOfADirtyCache) {
  fill(Mode::kWriteback);
  for (const Kind kind : {Kind::kSuperblock, Kind::kManifest, Kind::kBucketPage, Kind::kInterior}) {
    SCOPED_TRACE(static_cast<int>(kind));
    damage(find(kind).at(0).copies);
    expect_refusal();
  }
  const std::vector<Structure> entries = find(Kind::kJournalEntry);
  damage({entries.at(2).copies[0], entries.at(3).copies[0]});
  expect_refusal();
  EXPECT_TRUE(check().loses_dirty_data);
  EXPECT_FALSE(check({.repair = true}).repaired);
}

TEST_F(Damage, LostMetadataOnlyEmptiesACleanCache) {
  fill(Mode::kWritethrough);
  for (const Kind kind : {Kind::kManifest, Kind::kBucketPage, Kind::kInterior}) {
    SCOPED_TRACE(static_cast<int>(kind));
    damage(find(kind).at(0).copies);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
    EXPECT_EQ(scene_.cache().report().cached, 0_B);
    EXPECT_SUCCEEDS(scene_.volume().read_everything());
  }
  EXPECT_TRUE(simulation_.logged("starts empty"));
}

// Or else it would refuse, ever after, a labelled backing that a retirement has completed.
TEST_F(Damage, ACleanCacheThatIsEmptiedDoesNotRememberGivingUpDirtyData) {
  fill(Mode::kWritethrough);
  damage(find(Kind::kManifest).at(0).copies);
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  std::vector<std::string> damaged;
  const Result<Superblock> superblock = read_superblock(*scene_.devices()[0], damaged);
  ASSERT_SUCCEEDS(superblock.status());
  EXPECT_TRUE(superblock->emptied);
  EXPECT_FALSE(superblock->gave_up_dirty);
}

TEST_F(Damage, ACacheThatIsEmptiedCannotVouchForABackingWhoseLabelSaysDirty) {
  Hardware hardware = tiny_hardware();
  hardware.labelled = true;
  Scene scene(simulation_, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0), true));
  const ByteVector dirty_label = scene.backing_disk().peek(BackingLabel::kPlace);
  ASSERT_SUCCEEDS(scene.volume().drain());
  ASSERT_SUCCEEDS(scene.stop());
  // As a write would that had been given up on, and arrives late.
  scene.backing_disk().poke(BackingLabel::kPlace.begin, dirty_label);
  damage_first(scene.cache_disk(), Kind::kManifest);

  const Status started = scene.start(passive(Mode::kWriteback));
  ASSERT_FALSE(started);
  EXPECT_EQ(started.error().code, ESTALE);
  scene.force_run = true;
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  EXPECT_TRUE(simulation_.logged("starts empty"));
  EXPECT_SUCCEEDS(scene.volume().read_everything());
}

TEST_F(Damage, ACleanLeafIsDropped) {
  fill(Mode::kWritethrough);
  for (const Structure& leaf : find(Kind::kLeaf)) {
    damage(leaf.copies);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kNone)));
    EXPECT_EQ(count_unreadable_sectors(), 0U);
    EXPECT_GT(scene_.count(VolumeCounter::kHitBytes), 0U);
  }
  EXPECT_TRUE(simulation_.logged("dropping the clean data of an index node"));
}

TEST_F(Damage, ALeafThatIsMisreadOnceIsKept) {
  fill(Mode::kWritethrough);
  ASSERT_SUCCEEDS(scene_.stop());
  std::set<ByteCount> leaves;
  for (const Structure& leaf : find_structures(scene_.cache_disk().medium().visible(), Kind::kLeaf))
    leaves.insert(leaf.copies.at(0));
  scene_.cache_disk().inject([leaves](const Operation& operation) mutable {
    const bool is_first = operation.op == Op::kRead && leaves.erase(operation.range.begin) != 0;
    return Fault{.effect = is_first ? Effect::kFlipBit : Effect::kNone};
  });

  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(scene_.volume().read_everything());
  EXPECT_GT(scene_.cache().report().devices.at(0).counters[DeviceCounter::kChecksumErrors], 0U);
  ASSERT_SUCCEEDS(scene_.stop());
  EXPECT_FALSE(simulation_.logged("dropping the clean data of an index node"));
  EXPECT_EQ(check().problems, std::vector<std::string>());
}

TEST_F(Damage, ACleanLeafWhoseReadsFailForAWhileIsKept) {
  fill(Mode::kWritethrough);
  fail_reads_of_a_leaf(6);
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(scene_.volume().read_everything());
  ASSERT_SUCCEEDS(scene_.cache().collect_garbage());
  EXPECT_EQ(scene_.cache().report().devices.at(0).counters[DeviceCounter::kIoErrors], 1U);
  EXPECT_FALSE(simulation_.logged("dropping the clean data of an index node"));
  scene_.crash(Crash::kPowerCut);
  EXPECT_EQ(check().problems, std::vector<std::string>());
}

TEST_F(Damage, ACleanLeafWhoseReadsAlwaysFailIsDroppedAsOneError) {
  fill(Mode::kWritethrough);
  fail_reads_of_a_leaf(UINT64_MAX);
  const TimePoint began = simulation_.now();
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWritethrough)));
  EXPECT_SUCCEEDS(scene_.volume().read_everything());
  EXPECT_LT(simulation_.now() - began, 5s);
  EXPECT_EQ(scene_.cache().report().devices.at(0).counters[DeviceCounter::kIoErrors], 1U);
  EXPECT_TRUE(simulation_.logged("dropping the clean data of an index node"));
}

TEST_F(Damage, ADirtyLeafGivesErrorsInItsOwnRangeAloneWhichCheckLists) {
  fill(Mode::kWriteback);
  for (const Structure& leaf : find(Kind::kLeaf)) {
    damage(leaf.copies);
    const std::vector<LostRange> lost = check().lost;
    ASSERT_FALSE(lost.empty());
    const ByteCount span = lost.back().range.end - lost.front().range.begin;
    EXPECT_LT(span, kSectorSize * kSectors / 2);
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kNone)));
    EXPECT_EQ(kSectorSize * count_unreadable_sectors(), span);
    EXPECT_EQ(errno_of(scene_.volume().drain()), EIO);
    EXPECT_FALSE(scene_.retired());
  }
}

TEST_F(Damage, ADirtyLeafDoesNotStopAStartThatHasKeysToDropFromIt) {
  fill(Mode::kWriteback);
  // Clean data over a write that the backing has not flushed.
  ASSERT_SUCCEEDS(scene_.reconfigure(passive(Mode::kWritethrough)));
  ASSERT_SUCCEEDS(scene_.volume().write(sector(13)));
  ASSERT_SUCCEEDS(scene_.cache().commit());
  sound_ = scene_.remains(Crash::kPowerCut, simulation_.chance());
  damage(find(Kind::kLeaf).at(0).copies);

  for (int start = 0; start < 2; ++start) {
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    EXPECT_TRUE(scene_.retired());
    EXPECT_EQ(errno_of(scene_.volume().drain()), EIO);
    EXPECT_EQ(errno_of(scene_.volume().read(sector(12))), EIO);
    EXPECT_LT(count_unreadable_sectors(), kSectors / 2);
    // The next start must not bring back what the cache has there.
    if (start == 0) {
      ASSERT_SUCCEEDS(scene_.volume().write(sector(kSectors - 2), true));
    }
    scene_.crash(Crash::kPowerCut);
  }
}

TEST_F(Damage, CleanDataIsReadFromTheBackingAgain) {
  fill(Mode::kWritethrough);
  damage({data_});
  expect_no_loss_and_healing();
}

TEST_F(Damage, DirtyDataGivesAnErrorUntilItIsOverwritten) {
  fill(Mode::kWriteback);
  damage({data_});
  ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
  EXPECT_EQ(errno_of(scene_.volume().read(sector(100))), EIO);
  EXPECT_EQ(count_unreadable_sectors(), 1U);
  ASSERT_SUCCEEDS(scene_.volume().write(sector(100)));
  EXPECT_SUCCEEDS(scene_.volume().drain());
}

// One damaged leaf has the first volume's dirty data, and the second's clean data.
class SharedDamagedLeaf : public testing::Test {
 protected:
  static Hardware two_labelled_backings() {
    Hardware hardware = tiny_hardware();
    hardware.labelled = true;
    hardware.backings.push_back(hardware.backings.at(0));
    return hardware;
  }

  void SetUp() override {
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    ASSERT_SUCCEEDS(scene_.volume(0).write(block(0)));
    ASSERT_SUCCEEDS(scene_.volume(1).read(block(0)));
    ASSERT_SUCCEEDS(scene_.stop());
    damage_first(scene_.cache_disk(), Kind::kLeaf);
  }

  BackingLabel label(size_t index) {
    return *BackingLabel::decode(scene_.backing_disk(index).peek(BackingLabel::kPlace));
  }
  void use_without_the_cache(size_t index, LabelState state = LabelState::kNoCache) {
    BackingLabel changed = label(index);
    changed.set(Uuid(), state);
    scene_.backing_disk(index).poke(BackingLabel::kPlace.begin, changed.encoded());
  }

  void expect_a_retired_start() {
    ASSERT_SUCCEEDS(scene_.start(passive(Mode::kWriteback)));
    EXPECT_TRUE(scene_.retired());
    EXPECT_EQ(errno_of(scene_.volume(0).read(block(0))), EIO);
    EXPECT_SUCCEEDS(scene_.volume(1).read_everything());
    EXPECT_EQ(scene_.volume(1).unchecked().report().counters[VolumeCounter::kHitBytes], 0U);
  }

  Simulation simulation_{1};
  Scene scene_{simulation_, two_labelled_backings()};
};

TEST_F(SharedDamagedLeaf, RetiresTheCacheIfTheCleanDataIsOutdated) {
  use_without_the_cache(1);
  expect_a_retired_start();
  scene_.crash(Crash::kPowerCut);
  expect_a_retired_start();
}

TEST_F(SharedDamagedLeaf, RetiresTheCacheIfTheCleanDataIsOfAnotherDisk) {
  Uuid another;
  simulation_.chance().fill(another.bytes);
  scene_.backing_disk(1).poke(BackingLabel::kPlace.begin,
                              BackingLabel::create(another, {})->encoded());
  expect_a_retired_start();
}

TEST_F(SharedDamagedLeaf, NoLabelVouchesForOutdatedDataUnlessTheRetirementIsOnRecord) {
  use_without_the_cache(1);
  scene_.backing_disk(1).inject([this](const Operation& /*operation*/) {
    scene_.notes().set_read_only(true);
    scene_.cache_disk().fail(Op::kWrite);
    return Fault();
  });
  EXPECT_EQ(errno_of(scene_.start(passive(Mode::kWriteback))), EIO);
  EXPECT_TRUE(simulation_.logged("cannot record the retirement"));
  EXPECT_EQ(label(1).state(), LabelState::kNoCache);
}

TEST_F(SharedDamagedLeaf, RefusesTheStartIfTheDirtyDataIsOutdated) {
  use_without_the_cache(0, LabelState::kInconsistent);
  scene_.force_run = true;
  const Status started = scene_.start(passive(Mode::kWriteback));
  ASSERT_FALSE(started);
  EXPECT_NE(started.error().message.find("bcachectl check"), std::string::npos)
      << started.error().message;
}

TEST_F(SharedDamagedLeaf, SaysHowToGoOnIfTheDirtyVolumeCannotBeRemoved) {
  const auto cache =
      CacheSet::open(simulation_, scene_.notes(), scene_.devices(), passive(Mode::kWriteback));
  ASSERT_SUCCEEDS(cache.status());
  const Status removed = (*cache)->catalog().remove("backing0", true);
  ASSERT_FALSE(removed);
  EXPECT_NE(removed.error().message.find("bcachectl check"), std::string::npos);
}

TEST_F(SharedDamagedLeaf, SaysHowToGoOnIfTheDirtyDataIsOutdatedOnceTheCacheIsRetired) {
  use_without_the_cache(1);
  expect_a_retired_start();
  scene_.crash(Crash::kPowerCut);
  use_without_the_cache(0, LabelState::kInconsistent);
  scene_.force_run = true;
  const Status started = scene_.start(passive(Mode::kWriteback));
  ASSERT_FALSE(started);
  EXPECT_NE(started.error().message.find("bcachectl check"), std::string::npos)
      << started.error().message;
}

TEST(Compaction, ComesToRestIfTheDataInItsWayCannotBeRead) {
  constexpr uint64_t kBuckets = 64;
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(kBuckets));
  Settings settings = passive(Mode::kWriteback);
  settings.error_limit = UINT32_MAX;
  ASSERT_SUCCEEDS(scene.start(settings));
  scene.cache_disk().inject([](const Operation& operation) {
    return Fault{.effect = operation.op == Op::kRead ? Effect::kFlipBit : Effect::kNone};
  });
  // Each bucket is left with a quarter of its blocks.
  for (uint64_t bucket = 0; bucket < kBuckets * 5 / 8; ++bucket)
    ASSERT_SUCCEEDS(scene.volume().write(block(bucket, 4), true));
  const auto passes = [&] { return scene.cache().report().counters[CacheCounter::kGcRuns]; };

  simulation.sleep(5s);
  const uint64_t before = passes();
  EXPECT_GT(before, 0U);
  simulation.sleep(5s);
  EXPECT_EQ(passes(), before);
}

}  // namespace
}  // namespace bcache::sim
