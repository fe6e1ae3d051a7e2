#include "tests/unit/tiny_store.h"

namespace bcache {
namespace {

// The journal against a list. Change number n writes n to sector n, so what is there after a
// restart shows which changes were replayed.
class JournalModel : public testing::TestWithParam<uint64_t> {
 protected:
  void log_change() {
    ByteVector sector(kSectorSize.value);
    store_le(sector.data(), logged);
    ASSERT_TRUE(succeeded(
        cache.store().map.write_dirty(SectorRange::at(Sector(logged), Sector(1)), sector, 0)));
    ++logged;
  }

  // Returns where the entry is.
  ByteCount commit_entry(uint64_t changes) {
    const ByteCount position = head().position;
    for (uint64_t i = 0; i < changes; ++i) log_change();
    EXPECT_TRUE(succeeded(cache.commit()));
    return geometry().journal_offset() + position % geometry().journal_size;
  }

  // Fails unless the changes that survive are the first so many.
  uint64_t count_surviving() {
    std::vector<Extent> extents;
    EXPECT_TRUE(succeeded(cache.store().map.lookup(kWholeIndex, extents)));
    uint64_t next = 0;
    for (const Extent& extent : extents) {
      EXPECT_EQ(extent.range.begin.value, next);
      ByteVector data(to_bytes(extent.range.length()).value);
      ExtentRead read{&extent, data};
      cache.store().reader.read({&read, 1}, false);
      EXPECT_TRUE(read.succeeded());
      for (size_t at = 0; at < data.size(); at += kSectorSize.value)
        EXPECT_EQ(load_le<uint64_t>(&data[at]), next++);
    }
    return next;
  }

  JournalCursor head() { return cache.store().journal.head(Lock(cache.store().env.metadata)); }
  const Geometry& geometry() { return cache.store().env.geometry; }

  TinyStore cache{GetParam(), 6_MiB};
  uint64_t logged = 0;
};

TEST_P(JournalModel, ReplaysAPrefixThatHoldsEveryCommit) {
  sim::Disk& disk = cache.device.disk();
  uint64_t unfinished_commits = 0;
  while (head().position < geometry().journal_size * 4 && !HasFailure()) {
    for (uint64_t entries = cache.chance().below(40); entries > 0; --entries) {
      commit_entry(cache.chance().between(1, 4));
    }
    // The power fails between the next commit's writes and its flush.
    const uint64_t committed = logged;
    std::optional<sim::Medium> at_flush;
    for (int i = 0; i < 3; ++i) log_change();
    disk.inject([&](const sim::Operation& operation) {
      if (operation.op == sim::Op::kFlush && !at_flush) at_flush = disk.medium();
      return sim::Fault();
    });
    ASSERT_TRUE(succeeded(cache.commit()));
    disk.inject({});
    if (at_flush) disk.set_medium(*at_flush);
    cache.cut_power();

    ASSERT_TRUE(succeeded(cache.open()));
    const uint64_t surviving = count_surviving();
    ASSERT_GE(surviving, committed);
    ASSERT_LE(surviving, logged);
    unfinished_commits += surviving < logged ? 1 : 0;
    logged = surviving;
  }
  EXPECT_GT(unfinished_commits, 0U);
}

TEST_P(JournalModel, LosesNothingToOneDamagedEntry) {
  std::vector<ByteCount> entries;
  entries.reserve(10);
  for (int i = 0; i < 10; ++i) entries.push_back(commit_entry(2));
  cache.cut_power();
  cache.device.disk().flip_bit(entries[cache.chance().below(entries.size() - 1)] + 50_B);
  ASSERT_TRUE(succeeded(cache.open()));
  EXPECT_EQ(count_surviving(), logged);
  EXPECT_EQ(cache.recovery().healed().size(), 1U);
}

TEST_P(JournalModel, ProtectsItsLastEntryOnceIdle) {
  const ByteCount last = commit_entry(2);
  cache.sim.sleep(std::chrono::seconds(1));
  cache.store().journal.step();
  cache.cut_power();
  cache.device.disk().flip_bit(last + 50_B);
  ASSERT_TRUE(succeeded(cache.open()));
  EXPECT_EQ(count_surviving(), logged);
}

TEST_P(JournalModel, RefusesToStartWhenCommittedEntriesAreLost) {
  commit_entry(2);
  const std::array damaged = {commit_entry(2), commit_entry(2)};
  commit_entry(2);
  cache.cut_power();
  for (const ByteCount entry : damaged) cache.device.disk().flip_bit(entry + 50_B);
  const Status opened = cache.open();
  ASSERT_FALSE(opened);
  EXPECT_EQ(opened.error().code, kDamaged);
}

TEST_P(JournalModel, SharesACommitAmongThoseWhoWait) {
  constexpr uint64_t kWriters = 16;
  const uint64_t commits = cache.count(CacheCounter::kCommits);
  cache.device.disk().set_latency(std::chrono::seconds(1));
  {
    std::vector<std::unique_ptr<Thread>> writers;
    for (uint64_t i = 0; i < kWriters; ++i) {
      writers.push_back(cache.sim.spawn("writer", [this, i] {
        EXPECT_TRUE(succeeded(cache.store().map.write_dirty_zero(
            SectorRange::at(Sector(2 * i), Sector(1)), ExtentKind::kZero)));
        EXPECT_TRUE(succeeded(cache.commit()));
      }));
    }
  }
  EXPECT_LE(cache.count(CacheCounter::kCommits) - commits, 3U);
}

INSTANTIATE_TEST_SUITE_P(Seeds, JournalModel, testing::Range<uint64_t>(1, 5));

}  // namespace
}  // namespace bcache
