// A Store on a simulated device, with no threads and a geometry so small that everything which
// can fill up or wrap around soon does.
#pragma once

#include <gtest/gtest.h>

#include "engine/store/formatter.h"
#include "engine/store/recovery.h"
#include "tests/support/memory_device.h"
#include "tests/support/memory_notes.h"
#include "tests/support/simulation.h"

namespace bcache {

// For ASSERT_TRUE and EXPECT_TRUE, which then show the error.
template <typename Outcome>
testing::AssertionResult succeeded(const Outcome& outcome) {
  if (outcome) return testing::AssertionSuccess();
  return testing::AssertionFailure() << outcome.error().message;
}

class TinyStore {
 public:
  static constexpr GeometryRequest kGeometry{
      .bucket_size = 16_KiB, .block_size = 512_B, .node_size = 512_B, .generation_bits = 3};

  TinyStore(uint64_t seed, ByteCount size) : sim(seed), device({.size = size}) {
    settings.memory = 64_KiB;
    INVARIANT(format_cache(sim, {&device}, {.geometry = kGeometry}));
    INVARIANT(open());
    store().volumes.put(Lock(store().env.metadata), {.size = 1_GiB});
    INVARIANT(store().superblocks.announce_dirty() && store().checkpointer.checkpoint());
  }

  Store& store() { return recovery_->store(); }
  Recovery& recovery() { return *recovery_; }
  sim::Random& chance() { return sim.chance(); }
  uint64_t count(CacheCounter counter) { return store().env.statistics.counters.get(counter); }

  Status commit() {
    Lock lock(store().env.metadata);
    return store().journal.commit(lock);
  }
  void cut_power() {
    recovery_.reset();
    device.disk().cut_power();
    notes.set_ram(notes.ram().after_reboot());
  }
  Status open() {
    auto opened = Recovery::open(sim, notes, {&device}, settings, {});
    TRY(opened);
    recovery_ = std::move(*opened);
    return recovery_->activate();
  }

  sim::Simulation sim;
  sim::MemoryDevice device;
  sim::MemoryNotes notes;
  Settings settings;

 private:
  std::unique_ptr<Recovery> recovery_;
};

}  // namespace bcache
