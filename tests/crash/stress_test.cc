// The engine on real threads, for ThreadSanitizer: fibers cannot show a data race.
#include <thread>

#include "engine/offline/check.h"
#include "engine/store/formatter.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

class Stress : public testing::TestWithParam<BackingKind> {
 protected:
  static constexpr size_t kClients = 12;
  // Clients take turns at owning this many cells, so they share sectors, chunks and extents.
  static constexpr size_t kStripe = 11;
  static constexpr ByteCount kReserved = 128_KiB;  // If the backing is journaled.

  void SetUp() override {
    ASSERT_SUCCEEDS(format_cache(runtime_, {&device_}, {.geometry = hardware_.geometry}));
    auto opened = CacheSet::open(runtime_, notes_, {&device_}, passive(Mode::kWriteback));
    ASSERT_SUCCEEDS(opened.status());
    cache_ = std::move(*opened);
    cache_->start();
    const auto attached =
        cache_->attacher().attach({.backing = backing_, .kind = GetParam(), .reserved = kReserved});
    ASSERT_SUCCEEDS(attached.status());
    volume_ = *attached;
    volume_->upkeep().allow_writes();
  }

  // `halfway` is called while they are all busy.
  void run(const std::function<void()>& halfway = [] {}) {
    const uint64_t requests = 600 + scaled(3000);
    const std::jthread administrator([&](const std::stop_token& stop) {
      for (Random random(0); !stop.stop_requested();) administer(random);
    });
    std::vector<std::jthread> clients;
    for (size_t id = 0; id < kClients; ++id) {
      clients.emplace_back([&, id] {
        Client client{.id = id};
        Random random(id + 1);
        for (uint64_t i = 0; i < requests && !HasFailure(); ++i) {
          if (id == 0 && i == requests / 2) halfway();
          request(client, random);
        }
      });
    }
  }

  void expect_content(CellRange range, ConstBytes data, std::optional<size_t> owner) {
    for (size_t cell = range.begin; cell < range.end; ++cell) {
      const auto found = cells_.decode(cell, slice(data, cells_.bytes(range), cells_.bytes(cell)));
      // Others' cells may be changing, but must be whole.
      const bool is_known = !owner || cell / kStripe % kClients == *owner;
      ASSERT_TRUE(found && (!is_known || *found == values_[cell])) << "in cell " << cell;
    }
  }

  void expect_complete_backing() {
    ASSERT_SUCCEEDS(volume_->upkeep().drain());
    expect_content(cells_.all(), backing_->disk().medium().durable().read({0_B, volume_->size()}),
                   {});
  }

  const Hardware hardware_ = tiny_hardware(48, 1_MiB);
  SystemRuntime runtime_{[](Severity, std::string_view) {}};
  MemoryDevice device_{hardware_.caches[0]};
  MemoryNotes notes_;
  std::unique_ptr<CacheSet> cache_;

 private:
  BackingInfo whole_backing() const {
    BackingInfo whole = hardware_.backings[0];
    if (GetParam() == BackingKind::kJournaled) whole.size += kReserved;
    return whole;
  }

  void request(Client& client, Random& random) {
    const size_t stripe =
        random.below(cells_.all().end / kStripe / kClients) * kClients + client.id;
    const CellRange own{stripe * kStripe + random.below(kStripe), (stripe + 1) * kStripe};
    const ByteRange bytes = cells_.bytes(own);
    const uint64_t draw = random.below(20);
    if (draw < 10) {
      const Value value = draw == 0 ? kZeroes : ++last_value_;
      const bool fua = random.one_in(8);
      std::fill_n(&values_[own.begin], own.length(), value);
      EXPECT_SUCCEEDS(value == kZeroes
                          ? volume_->zero(bytes, {.may_trim = random.one_in(2)}, fua)
                          : volume_->write(client, bytes.begin, cells_.encode(value, own), fua));
    } else if (draw < 18) {
      const CellRange range = cells_.all().intersect({own.begin, own.end + random.below(40)});
      ByteVector data(cells_.bytes(range).length().value);
      ASSERT_SUCCEEDS(volume_->read(client, bytes.begin, data));
      expect_content(range, data, client.id);
    } else {
      EXPECT_SUCCEEDS(draw == 18 ? volume_->flush() : volume_->block_status({bytes}).status());
    }
  }

  // These may be refused, or meet the failing cache. What counts is that they harm no client.
  void administer(Random& random) {
    const ByteRange range = block(random.below(240), 16);
    Settings settings = draw_settings(random, {});
    if (random.one_in(4)) settings.durability = Durability::kNone;
    cache_->reconfigure(settings).ignore();
    volume_->warmer().pin(range).ignore();
    cache_->collect_garbage().ignore();
    volume_->warmer().unpin(range).ignore();
    (random.one_in(2) ? volume_->warmer().invalidate(range) : volume_->warmer().prefetch(range))
        .ignore();
    if (random.one_in(4)) volume_->upkeep().drain().ignore();
    EXPECT_EQ(cache_->report().volumes.size(), 1U);
    if (random.one_in(8)) cache_->clear_statistics();
  }

  const Cells cells_{hardware_.backings[0].size, 1};
  std::vector<Value> values_ = std::vector<Value>(cells_.all().end);
  std::atomic<Value> last_value_ = kZeroes;
  std::shared_ptr<MemoryBacking> backing_ = std::make_shared<MemoryBacking>(whole_backing());
  std::shared_ptr<Volume> volume_;
};

TEST_P(Stress, ManyClientsAndAnAdministratorLeaveRightDataAndASoundCache) {
  run();
  expect_complete_backing();
  ASSERT_SUCCEEDS(cache_->stop());
  const auto report = check_cache(runtime_, notes_, {&device_});
  ASSERT_SUCCEEDS(report.status());
  EXPECT_EQ(report->problems, std::vector<std::string>());
}

TEST_P(Stress, NoClientNoticesTheCacheBeingRetired) {
  run([&] { device_.disk().fail(Op::kFlush); });
  EXPECT_FALSE(cache_->collect_garbage());
  EXPECT_NE(cache_->report().retirement, "");
  expect_complete_backing();
}

INSTANTIATE_TEST_SUITE_P(Backings, Stress,
                         testing::Values(BackingKind::kPlain, BackingKind::kJournaled));

}  // namespace
}  // namespace bcache::sim
