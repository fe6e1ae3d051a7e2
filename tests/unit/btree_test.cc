#include <map>

#include "tests/unit/tiny_store.h"

namespace bcache {
namespace {

// The index against a map from each sector to the byte that fills it.
class BTreeModel : public testing::TestWithParam<uint64_t> {
 protected:
  static constexpr uint64_t kSectors = 6000;

  SectorRange random_range(uint64_t longest) {
    const uint64_t length = cache.chance().between(1, longest);
    return SectorRange::at(Sector(cache.chance().below(kSectors - length)), Sector(length));
  }

  void write(SectorRange range) {
    ByteVector data;
    for (uint64_t sector = range.begin.value; sector < range.end.value; ++sector) {
      model[sector] = static_cast<uint8_t>(cache.chance().between(1, 255));
      data.insert(data.end(), kSectorSize.value, model[sector]);
    }
    ASSERT_TRUE(succeeded(map().write_dirty(range, data, 0)));
  }

  void zero(SectorRange range) {
    for (uint64_t sector = range.begin.value; sector < range.end.value; ++sector) model[sector] = 0;
    ASSERT_TRUE(succeeded(map().write_dirty_zero(range, ExtentKind::kZero)));
  }

  void erase(SectorRange range) {
    model.erase(model.lower_bound(range.begin.value), model.lower_bound(range.end.value));
    ASSERT_TRUE(succeeded(map().erase_dirty(range)));
  }

  void change_at_random(int changes) {
    for (int i = 0; i < changes && !HasFailure(); ++i) {
      const uint64_t choice = cache.chance().below(20);
      if (choice < 14) {
        write(random_range(cache.chance().one_in(30) ? 40 : 3));
      } else if (choice < 17) {
        zero(random_range(4));
      } else if (choice < 19) {
        erase(random_range(8));
      } else {
        expect_as_model(random_range(200));
      }
      if (cache.chance().one_in(40)) cache.store().step_jobs();
    }
  }

  void expect_as_model(SectorRange range) {
    std::vector<Extent> extents;
    ASSERT_TRUE(succeeded(map().lookup(range, extents)));
    std::map<uint64_t, uint8_t> found;
    Sector previous_end = range.begin;
    for (const Extent& extent : extents) {
      ASSERT_GE(extent.range.begin, std::exchange(previous_end, extent.range.end));
      ByteVector data(to_bytes(extent.range.length()).value);
      ExtentRead read{&extent, data};
      cache.store().reader.read({&read, 1}, true);
      ASSERT_EQ(read.outcome, ReadOutcome::kRead);
      for (uint64_t i = 0; i < extent.range.length().value; ++i) {
        found[extent.range.begin.value + i] = data[i * kSectorSize.value];
      }
    }
    const std::map<uint64_t, uint8_t> expected(model.lower_bound(range.begin.value),
                                               model.lower_bound(range.end.value));
    ASSERT_EQ(found, expected);
  }

  void expect_all_as_model() {
    expect_as_model({Sector(0), Sector(kSectors)});
    Lock lock(cache.store().env.metadata);
    while (const auto unsettled = cache.store().blind.next_unsettled(lock, {}))
      ASSERT_TRUE(succeeded(map().settled_leaf(lock, *unsettled)));
    EXPECT_EQ(cache.store().volumes.find(lock, VolumeId())->dirty.value, model.size());
    const auto with_data =
        std::count_if(model.begin(), model.end(), [](auto item) { return item.second != 0; });
    EXPECT_EQ(cache.store().census(lock).live.value, static_cast<uint64_t>(with_data));
  }

  ExtentMap& map() { return cache.store().map; }
  TreeShape shape() { return cache.store().tree.shape(Lock(cache.store().env.metadata)); }

  TinyStore cache{GetParam(), 12_MiB};
  std::map<uint64_t, uint8_t> model;
};

TEST_P(BTreeModel, GrowsDeepAndShrinksAgain) {
  change_at_random(2500);
  ASSERT_TRUE(succeeded(cache.store().checkpointer.checkpoint()));
  expect_all_as_model();
  EXPECT_GE(shape().depth, 3U);
  EXPECT_GT(cache.count(CacheCounter::kNodeSplits), 100U);
  const uint64_t most_nodes = shape().nodes;

  erase({Sector(20), Sector(kSectors - 20)});
  for (int pass = 0; pass < 10; ++pass) ASSERT_TRUE(succeeded(cache.store().collector.collect()));
  expect_all_as_model();
  EXPECT_GT(cache.count(CacheCounter::kNodeJoins), 100U);
  EXPECT_LT(shape().nodes, most_nodes / 10);
  EXPECT_EQ(shape().depth, 1U);
}

TEST_P(BTreeModel, KeepsWhatWasCommittedThroughPowerCuts) {
  for (int round = 0; round < 8 && !HasFailure(); ++round) {
    change_at_random(300);
    ASSERT_TRUE(succeeded(cache.commit()));
    cache.cut_power();
    ASSERT_TRUE(succeeded(cache.open()));
    expect_all_as_model();
  }
}

TEST_P(BTreeModel, PagesThroughMemoryFarSmallerThanItself) {
  change_at_random(2500);
  ASSERT_TRUE(succeeded(cache.store().checkpointer.checkpoint()));
  cache.settings.memory = 16_KiB;
  cache.store().tree.trim_memory(Lock(cache.store().env.metadata));
  const uint64_t reads = cache.count(CacheCounter::kNodeReads);
  expect_all_as_model();
  EXPECT_GT(cache.count(CacheCounter::kNodeReads), reads + shape().nodes / 2);
  EXPECT_LE(cache.store().tree.memory(), 16_KiB);
}

TEST_P(BTreeModel, StartsWithoutReadingItsLeaves) {
  change_at_random(2500);
  ASSERT_TRUE(succeeded(cache.commit()));
  const uint64_t nodes = shape().nodes;
  cache.cut_power();
  cache.settings.memory = 4_MiB;
  ASSERT_TRUE(succeeded(cache.open()));
  EXPECT_LT(cache.count(CacheCounter::kNodeReads), nodes / 2);
}

INSTANTIATE_TEST_SUITE_P(Seeds, BTreeModel, testing::Range<uint64_t>(1, 5));

// Each sector that is hidden is in a bucket of its own, which is the most that there can be to log.
TEST(BlindWrites, AFullJournalStillHasRoomToSettleThemEvenAfterACrash) {
  constexpr uint64_t kKeys = 8192;
  TinyStore cache(1, 32_MiB);
  const auto write = [&](uint64_t first, uint64_t count) {
    const ByteVector data(kSectorSize.value * count, 1);
    return cache.store().map.write_dirty(SectorRange::at(Sector(first), Sector(count)), data, 0);
  };
  for (uint64_t i = 0; i < kKeys; ++i) ASSERT_TRUE(succeeded(write(i * 1021 % kKeys, 1)));
  cache.settings.memory = 512_KiB;
  ASSERT_TRUE(succeeded(cache.store().collector.collect()));
  for (uint64_t first = 0; first < kKeys / 4; first += 32) ASSERT_TRUE(succeeded(write(first, 2)));
  ASSERT_TRUE(succeeded(cache.commit()));
  cache.cut_power();
  ASSERT_TRUE(succeeded(cache.open()));

  Store& store = cache.store();
  Lock lock(store.env.metadata);
  ASSERT_TRUE(store.blind.next_unsettled(lock, {}));
  while (store.journal.has_room(lock)) {
    store.journal.append(lock, DirtyCount{VolumeId{1}});
    ASSERT_TRUE(succeeded(store.journal.commit(lock)));
  }
  ByteCount room;
  while (store.journal.could_set_aside(lock, room)) room += kSectorSize;
  const ByteCount before = store.journal.used(lock);
  while (const auto unsettled = store.blind.next_unsettled(lock, {})) {
    store.blind.settle(lock, **store.tree.load_leaf(lock, *unsettled));
    ASSERT_TRUE(succeeded(store.journal.commit(lock)));
  }
  EXPECT_LE(store.journal.used(lock) - before, room);
}

// As when a leaf has been joined between the two records.
TEST(BlindWrites, ReplaySettlesAHiddenRangeInParts) {
  TinyStore cache(1, 4_MiB);
  Store& store = cache.store();
  Lock lock(store.env.metadata);
  const Node& leaf = **store.tree.find_leaf(lock, Sector(0));
  store.blind.restore(lock, leaf, {{Sector(4), Sector(12)}, true});
  store.blind.restore(lock, leaf, {{Sector(0), Sector(8)}, false});
  EXPECT_FALSE(store.blind.is_settled(lock, leaf));
  store.blind.restore(lock, leaf, {{Sector(8), Sector(100)}, false});
  EXPECT_TRUE(store.blind.is_settled(lock, leaf));
}

TEST(BlindWrites, ACheckpointSettlesWhatAFalseJournalHidesUnderNoKey) {
  TinyStore cache(1, 4_MiB);
  cache.store().journal.append(Lock(cache.store().env.metadata),
                               HiddenKeys{{Sector(4), Sector(12)}, true});
  ASSERT_TRUE(succeeded(cache.commit()));
  cache.cut_power();
  ASSERT_TRUE(succeeded(cache.open()));
  ASSERT_TRUE(succeeded(cache.store().checkpointer.checkpoint()));
  EXPECT_FALSE(cache.store().blind.next_unsettled(Lock(cache.store().env.metadata), {}));
}

TEST(BTree, MergesExtentsThatContinueOneAnother) {
  TinyStore cache(1, 4_MiB);
  const ByteVector block((4_KiB).value, 7);
  for (uint64_t i = 0; i < 4; ++i) {
    ASSERT_TRUE(succeeded(
        cache.store().map.write_dirty(SectorRange::at(Sector(8 * i), Sector(8)), block, 0)));
  }
  ASSERT_TRUE(succeeded(cache.store().checkpointer.checkpoint()));
  std::vector<Extent> extents;
  ASSERT_TRUE(succeeded(cache.store().map.lookup(kWholeIndex, extents)));
  ASSERT_EQ(extents.size(), 1U);
  EXPECT_EQ(extents[0].range, (SectorRange{Sector(0), Sector(32)}));
}

}  // namespace
}  // namespace bcache
