// What only shows with age or size: nothing may grow without a bound, or wrap around wrongly.
#include "tests/crash/full_cache.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

// A volume that is written, read, and let go, sometimes with its dirty data.
class Visitor {
 public:
  explicit Visitor(uint64_t number)
      : backing_(std::make_shared<MemoryBacking>(BackingInfo{.size = kSize})),
        request_{.name = "visitor " + std::to_string(number),
                 .identity = {.id = "visitor", .places = {{1000 + number}}},
                 .backing = backing_},
        content_(kSize.value) {}

  // Returns whether it leaves the backing complete.
  bool visit(CacheSet& cache, Random& random) {
    const auto volume = cache.attacher().attach(request_);
    EXPECT_SUCCEEDS(volume.status());
    if (!volume) return true;
    Client client;
    ByteVector found(kSize.value);
    EXPECT_SUCCEEDS((*volume)->read(client, 0_B, found));
    EXPECT_EQ(found, content_);
    random.fill(content_);
    EXPECT_SUCCEEDS((*volume)->write(client, 0_B, content_, false));
    const bool drains = !random.one_in(8);
    if (drains) {
      EXPECT_SUCCEEDS((*volume)->upkeep().drain());
    }
    EXPECT_SUCCEEDS(cache.attacher().release(request_.name));
    if (drains) {
      EXPECT_EQ(backing_->disk().peek({0_B, kSize}), content_);
    }
    return drains;
  }

 private:
  static constexpr ByteCount kSize = 4_KiB;

  std::shared_ptr<MemoryBacking> backing_;
  AttachRequest request_;
  ByteVector content_;
};

TEST(LongLife, WeeksOfVolumesComingAndGoingLeaveEverythingBounded) {
  Simulation simulation(1);
  simulation.stop_preempting();
  constexpr uint64_t kBuckets = 96;
  Hardware hardware = Hardware::with(
      {.bucket_size = 64_KiB, .block_size = 512_B, .node_size = 64_KiB, .generation_bits = 2},
      kBuckets, {.size = 8_MiB, .can_trim = true, .can_report_holes = true});
  Scene scene(simulation, hardware);
  Random& random = simulation.chance();
  Settings settings = passive(Mode::kWriteback);
  settings.writeback_running = true;

  constexpr uint64_t kDays = 26;
  const uint64_t visitors_a_day = std::max<uint64_t>(scaled(50), 4);
  std::deque<Visitor> to_come_back;
  uint64_t visitors = 0;
  uint64_t evicted = 0;
  uint64_t most_nodes = 0;
  for (uint64_t day = 0; day < kDays; ++day) {
    ASSERT_SUCCEEDS(scene.start(settings));
    for (size_t left = to_come_back.size(); left > 0; --left, to_come_back.pop_front()) {
      if (!to_come_back.front().visit(scene.cache(), random))
        to_come_back.push_back(to_come_back.front());
    }
    for (uint64_t i = 0; i < visitors_a_day; ++i) {
      if (Visitor visitor(++visitors); !visitor.visit(scene.cache(), random))
        to_come_back.push_back(visitor);
      const ByteRange range = block(random.below(2000), 16);
      ASSERT_SUCCEEDS(i % 3 == 0 ? scene.volume().write(range) : scene.volume().read(range));
      ASSERT_SUCCEEDS(scene.volume().read(block(random.below(1900), 64)));
      ASSERT_SUCCEEDS(scene.volume().zero(block(random.below(2000))));
    }
    simulation.sleep(5min);

    const CacheReport report = scene.cache().report();
    ASSERT_EQ(report.retirement, "");
    ASSERT_LE(report.buckets.total(), kBuckets);
    EXPECT_EQ(report.volumes.size(), std::min<uint64_t>(visitors + 1, kMaxVolumes));
    EXPECT_LE(scene.notes().list("incomplete")->size(), to_come_back.size() + 1);
    EXPECT_LE(scene.notes().content().size(),
              to_come_back.size() + 1 + scene.notes().list("written")->size());
    if (day < kDays / 2) most_nodes = std::max(most_nodes, report.index.nodes);
    EXPECT_LE(report.index.nodes, 2 * most_nodes);
    evicted += report.counters[CacheCounter::kEvictedBuckets];
    if (day % 2 == 0) scene.crash(Crash::kPowerCut);
    if (day % 2 == 1) {
      ASSERT_SUCCEEDS(scene.stop());
    }
    simulation.sleep(24h);
  }
  // On average, each bucket has then been through all of its generations.
  EXPECT_GT(evicted, scaled(kBuckets * 4));
  ASSERT_SUCCEEDS(scene.start(settings));
  EXPECT_SUCCEEDS(scene.volume().read_everything());
}

// Neither kind takes a bucket, so neither is ever evicted.
TEST(LongLife, HolesThatAreCutUpAndZeroesThatAreWrittenBackDoNotFillTheIndex) {
  for (const Mode mode : {Mode::kWritearound, Mode::kWriteback}) {
    Simulation simulation(1);
    simulation.stop_preempting();
    Scene scene(simulation, tiny_hardware(32));
    Settings settings = passive(mode);
    settings.writeback_running = true;
    settings.writeback_percent = 0;
    settings.writeback_delay = Duration();
    ASSERT_SUCCEEDS(scene.start(settings));
    const BackingInfo sparse{.size = 1_GiB, .can_report_holes = true};
    const auto volume = scene.cache().attacher().attach(
        {.name = "sparse", .backing = std::make_shared<MemoryBacking>(sparse)});
    ASSERT_SUCCEEDS(volume.status());
    (*volume)->upkeep().allow_writes();
    ASSERT_SUCCEEDS((*volume)->block_status({{0_B, sparse.size}}).status());

    for (uint64_t i = 0; i < scaled(30000); ++i) {
      ASSERT_SUCCEEDS(
          (*volume)->zero(ByteRange::at(1_KiB * (i * 7919 % 1000003), 512_B), {}, false));
      simulation.sleep(1ms);
    }
    const CacheReport report = scene.cache().report();
    EXPECT_EQ(report.retirement, "");
    EXPECT_LT(report.buckets.metadata, report.buckets.total() / 2);
  }
}

TEST(LongLife, TheNewestDataIsNotTheFirstToGoAfterACrash) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(64, 4_MiB));
  Settings settings = passive(Mode::kWritethrough);
  settings.replacement = Replacement::kLru;
  const auto read = [&](uint64_t first, uint64_t blocks) {
    for (uint64_t at = first; at < first + blocks; at += 4)
      ASSERT_SUCCEEDS(scene.volume().read(block(at, 4)));
  };
  ASSERT_SUCCEEDS(scene.start(settings));
  read(0, 300);
  ASSERT_SUCCEEDS(scene.stop());
  ASSERT_SUCCEEDS(scene.start(settings));
  read(400, 64);
  ASSERT_SUCCEEDS(scene.volume().flush());
  scene.crash(Crash::kKill);

  ASSERT_SUCCEEDS(scene.start(settings));
  read(600, 48);
  const uint64_t misses = scene.count(VolumeCounter::kMisses);
  read(400, 64);
  EXPECT_EQ(scene.count(VolumeCounter::kMisses), misses);
}

TEST(LongLife, AStartAfterACrashDoesNotWaitForTheIndexToBeWritten) {
  Simulation simulation(1);
  Scene scene(simulation, tiny_hardware(64, 4_MiB));
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  for (uint64_t crash = 0; crash < 3; ++crash) {
    ASSERT_SUCCEEDS(scene.volume().write(block(crash), true));
    scene.crash(Crash::kKill);
    ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
    EXPECT_EQ(scene.cache().report().counters[CacheCounter::kNodeWrites], 0U);
  }
}

// `make check-large` does the same with 4 TiB.
TEST(LargeCache, CheckpointsABucketTableThatOutweighsTheJournalsReserve) {
  EXPECT_SUCCEEDS(checkpoint_full_cache(
      {.bucket_size = 16_KiB, .block_size = 4_KiB, .journal_size = 2_MiB}, 1_GiB * scaled(40)));
}

}  // namespace
}  // namespace bcache::sim
