#include <map>

#include "tests/unit/tiny_store.h"

namespace bcache {
namespace {

// The allocator against a map of the buckets that it has handed out, each holding one extent.
class AllocatorModel : public testing::TestWithParam<uint64_t> {
 protected:
  Result<Extent> take(bool dirty, Reserve reserve = Reserve::kData) {
    Lock lock(store().env.metadata);
    const Result<BucketId> id = store().allocator.allocate(lock, 0, reserve);
    TRY(id);
    TRY(store().journal.wait_for_room(lock));
    store().buckets.open(lock, *id, dirty ? BucketUse::kDirty : BucketUse::kClean);
    Extent extent{.range = {Sector(0), Sector(8)}, .kind = ExtentKind::kData, .dirty = dirty};
    extent.pointers.push_back({*id, store().buckets.at(lock, *id).record.generation});
    store().buckets.add_key(lock, extent);
    store().buckets.note_traffic(lock, store().env.geometry.bucket_sectors());
    return extent;
  }

  void make_clean(Extent& extent) {
    Lock lock(store().env.metadata);
    ASSERT_TRUE(succeeded(store().journal.wait_for_room(lock)));
    store().buckets.remove_key(lock, extent);
    extent.dirty = false;
    store().buckets.add_key(lock, extent);
  }

  std::vector<Extent> fill_with_clean_data() {
    std::vector<Extent> extents;
    while (store().allocator.has_unused_space(Lock(store().env.metadata)))
      extents.push_back(*take(false));
    return extents;
  }

  bool is_live(const Extent& extent) { return store().buckets.is_live(extent.pointers[0]); }
  Store& store() { return cache.store(); }

  TinyStore cache{GetParam(), 2_MiB};
};

TEST_P(AllocatorModel, NeverReusesDirtyBucketsNorRevivesPointers) {
  cache.settings.replacement =
      cache.chance().pick({Replacement::kLru, Replacement::kFifo, Replacement::kRandom});
  std::map<BucketId, Extent> handed_out;
  std::vector<Extent> stale;  // Since the last pass of GC.
  uint64_t out_of_generations = 0;
  for (int i = 0; i < 4000; ++i) {
    const bool dirty =
        cache.chance().one_in(4) && store().allocator.room_to_hold(Lock(store().env.metadata)) > 0;
    const Result<Extent> extent = take(dirty);
    if (!extent) {
      ASSERT_EQ(extent.error().code, ENOSPC);
      ASSERT_TRUE(store().allocator.staleness(Lock(store().env.metadata)).generations_running_out);
      ++out_of_generations;
      ASSERT_TRUE(succeeded(store().collector.collect()));
      stale.clear();
      std::erase_if(handed_out, [&](const auto& item) { return !is_live(item.second); });
      continue;
    }
    const BucketId id = extent->pointers[0].bucket;
    ASSERT_FALSE(store().buckets.at(Lock(store().env.metadata), id).metadata);
    if (handed_out.contains(id)) stale.push_back(handed_out[id]);
    handed_out[id] = *extent;

    for (const Extent& old : stale) ASSERT_FALSE(old.dirty || is_live(old));
    for (auto& [bucket, held] : handed_out) {
      ASSERT_TRUE(!held.dirty || is_live(held));
      if (held.dirty && cache.chance().one_in(60)) make_clean(held);
    }
  }
  EXPECT_GT(out_of_generations, 3U);
}

TEST_P(AllocatorModel, HasTheNewGenerationDurableBeforeReuse) {
  const std::vector<Extent> old = fill_with_clean_data();
  ASSERT_TRUE(succeeded(cache.commit()));
  std::set<BucketId> reused;
  for (int i = 0; i < 20; ++i) reused.insert(take(false)->pointers[0].bucket);
  cache.cut_power();
  ASSERT_TRUE(succeeded(cache.open()));
  size_t checked = 0;
  for (const Extent& extent : old) {
    if (!reused.contains(extent.pointers[0].bucket)) continue;
    EXPECT_FALSE(is_live(extent));
    ++checked;
  }
  EXPECT_GT(checked, 10U);
}

TEST_P(AllocatorModel, KeepsReservesForGcAndForNodes) {
  while (take(true)) {
  }
  EXPECT_TRUE(succeeded(take(true, Reserve::kGc)));
  EXPECT_FALSE(take(true, Reserve::kGc));
  EXPECT_TRUE(succeeded(store().checkpointer.checkpoint()));
}

TEST_P(AllocatorModel, LruSparesWhatIsReadAndFifoDoesNot) {
  for (const Replacement policy : {Replacement::kLru, Replacement::kFifo}) {
    cache.settings.replacement = policy;
    const Extent first = *take(false);
    const size_t buckets = store().census(Lock(store().env.metadata)).total();
    for (size_t i = 0; i < 2 * buckets && is_live(first); ++i) {
      store().buckets.note_hit(Lock(store().env.metadata), first);
      ASSERT_TRUE(succeeded(take(false)));
    }
    EXPECT_EQ(is_live(first), policy == Replacement::kLru);
  }
}

TEST_P(AllocatorModel, DiscardsBucketsBeforeReuseOnlyIfAsked) {
  fill_with_clean_data();
  const auto discarded = [&] { return store().devices.counters(0).get(DeviceCounter::kDiscarded); };
  for (int i = 0; i < 10; ++i) ASSERT_TRUE(succeeded(take(false)));
  EXPECT_EQ(discarded(), 0U);
  cache.settings.discard = true;
  for (int i = 0; i < 10; ++i) ASSERT_TRUE(succeeded(take(false)));
  EXPECT_GE(discarded(), (TinyStore::kGeometry.bucket_size * 8).value);
}

INSTANTIATE_TEST_SUITE_P(Seeds, AllocatorModel, testing::Range<uint64_t>(1, 5));

}  // namespace
}  // namespace bcache
