#include "tests/crash/full_cache.h"

#include "engine/store/formatter.h"
#include "engine/store/recovery.h"
#include "tests/support/memory_device.h"
#include "tests/support/memory_notes.h"
#include "tests/support/simulation.h"

namespace bcache::sim {
namespace {

// Takes every free bucket for clean data.
void use_up(Store& store) {
  const Lock lock(store.env.metadata);
  store.allocator.take_stock(lock, 0, 0);
  for (uint32_t index = store.env.geometry.first_bucket(); index < store.buckets.size(0); ++index) {
    const BucketId id = BucketId::on(0, index);
    BucketRecord record = store.buckets.at(lock, id).record;
    record.use = BucketUse::kClean;
    if (!store.buckets.at(lock, id).metadata) store.buckets.restore(lock, id, record);
  }
  store.allocator.take_stock(lock, 0);
}

}  // namespace

Status checkpoint_full_cache(GeometryRequest geometry, ByteCount size) {
  Simulation simulation(1);
  simulation.stop_preempting();
  MemoryDevice device({.size = size, .block_size = geometry.block_size});
  MemoryNotes notes;
  const Settings settings;
  TRY(format_cache(simulation, {&device}, {.geometry = geometry}));

  Sector written;
  {
    const auto recovery = Recovery::open(simulation, notes, {&device}, settings, {});
    TRY(recovery);
    TRY((*recovery)->activate());
    Store& store = (*recovery)->store();
    store.volumes.put(Lock(store.env.metadata), {.size = 1_GiB});
    TRY(store.superblocks.announce_dirty());
    // Twice, since the table's first copy takes buckets and frees none.
    use_up(store);
    TRY(store.checkpointer.checkpoint());
    use_up(store);

    // No thread checkpoints early, so the write that finds the journal full does.
    const Counters<CacheCounter>& counters = store.env.statistics.counters;
    while (counters.get(CacheCounter::kCheckpoints) == 1) {
      TRY(store.map.write_dirty_zero(SectorRange::at(written, Sector(1)), ExtentKind::kZero));
      Lock lock(store.env.metadata);
      TRY(store.journal.commit(lock));
      written += Sector(1);
    }
  }

  device.disk().cut_power();
  const auto recovery = Recovery::open(simulation, notes, {&device}, settings, {});
  TRY(recovery);
  std::vector<Extent> extents;
  TRY((*recovery)->store().map.lookup({Sector(0), written}, extents));
  if (gaps_between(extents, {Sector(0), written}).empty()) return {};
  return Error{EIO, "a write is lost"};
}

}  // namespace bcache::sim
