// What tests that script a Rig by hand have in common.
#pragma once

#include <gtest/gtest.h>

#include "tests/crash/trial.h"

namespace bcache::sim {

inline constexpr GeometryRequest kTinyGeometry{
    .bucket_size = 16_KiB, .block_size = 512_B, .node_size = 4_KiB, .generation_bits = 3};

inline Hardware tiny_hardware(uint64_t buckets = 64, ByteCount volume_size = 1_MiB) {
  return Hardware::with(kTinyGeometry, buckets,
                        {.size = volume_size, .can_trim = true, .can_report_holes = true});
}

// Everything is cached, and nothing is fetched or written back unasked.
inline Settings passive(Mode mode) {
  return {.mode = mode,
          .memory = 256_KiB,
          .sequential_cutoff = 0_B,
          .congested_read = Duration(),
          .congested_write = Duration(),
          .readahead = 0_B,
          .writeback_running = false};
}

// The volume's 4 KiB blocks, by number.
inline ByteRange block(uint64_t number, uint64_t count = 1) {
  return ByteRange::at(4_KiB * number, 4_KiB * count);
}

inline testing::AssertionResult succeeds(const Status& status) {
  return status ? testing::AssertionSuccess()
                : testing::AssertionFailure() << status.error().message;
}

// 0 for success.
inline int errno_of(const Status& status) { return status ? 0 : status.error().code; }

class Scene : public Rig {
 public:
  using Rig::Rig;

  VolumeReport report() { return volume().unchecked().report(); }
  uint64_t count(VolumeCounter counter) { return report().counters[counter]; }
  bool retired() { return !cache().report().retirement.empty(); }

  // Where the cache has the sector that the volume holds at `offset`. Reading must succeed.
  ByteCount locate(ByteCount offset) {
    Client client;
    ByteVector wanted(kSectorSize.value);
    INVARIANT(volume().unchecked().read(client, offset, wanted));
    const Image image = cache_disk().medium().visible();
    for (ByteCount at = kHeaderArea;; at += kSectorSize) {
      INVARIANT(at < devices()[0]->size());
      if (image.read(ByteRange::at(at, kSectorSize)) == wanted) return at;
    }
  }

  // From now on, audits a power cut after every change to a device.
  void cut_everywhere(Tally& tally, std::optional<Mode> mode = {}) {
    on_change = [this, &tally, mode, random = Random(tally.cuts)]() mutable {
      audit(remains(Crash::kPowerCut, random), {.mode = mode}, random.next(), tally);
    };
  }

  // Runs `body` on that many threads at once, giving each its number.
  void in_parallel(uint64_t count, const std::function<void(uint64_t)>& body) {
    std::vector<std::unique_ptr<Thread>> threads;
    for (uint64_t i = 0; i < count; ++i) {
      threads.push_back(simulation().spawn("client", [&body, i] { body(i); }));
    }
  }
};

}  // namespace bcache::sim

#define ASSERT_SUCCEEDS(status) ASSERT_TRUE(::bcache::sim::succeeds(status))
#define EXPECT_SUCCEEDS(status) EXPECT_TRUE(::bcache::sim::succeeds(status))
