// The parts of one open cache that all its volumes share, wired together.
#pragma once

#include "engine/gc/collector.h"
#include "engine/policy/budget.h"
#include "engine/policy/miss_curve.h"

namespace bcache {

struct Store {
  // `on_change` is as for CacheDevices. The result is empty, and not yet usable: see Recovery.
  Store(Runtime& runtime, const Settings& settings, const Superblock& superblock,
        const CacheDevices::Members& members, std::function<void()> on_change);
  ~Store() { stop_jobs(); }

  // What the budget leaves for hot data.
  ByteCount spare_memory() const;

  void start_jobs();
  void stop_jobs();
  std::array<Job*, 4> jobs() {
    return {&collector.job(), &checkpointer.job(), &allocator.job(), &journal.job()};
  }
  // One step of each. True if more is due at once.
  bool step_jobs();

  // Of the devices that are present.
  BucketCensus census(const Lock& lock) const;
  // How much different data fits, if all of it needs a copy on every device.
  ByteCount capacity(const Lock& lock) const;
  // A mirror that lacks a device.
  bool is_degraded() const { return is_mirror && !devices.is_redundant(); }

  Environment env;
  CacheDevices devices;
  SuperblockStore superblocks;
  Journal journal;
  BucketTable buckets;
  Allocator allocator;
  DataWriter writer;
  Appraiser appraiser;
  NodeStore nodes;
  BTree tree;
  VolumeTable volumes;
  UnflushedWrites unflushed;
  BlindWrites blind;
  ExtentMap map;
  DataReader reader;
  Checkpointer checkpointer;
  Mover mover;
  Collector collector;
  MissCurve curve;
  std::atomic<uint64_t> profile_memory = 0;  // In bytes, of all ProfileRecorders.
  BufferPool buffers;
  std::atomic<bool> is_mirror;
  // The next server goes on with the backings as they are.
  std::atomic<bool> is_restarting = false;
};

}  // namespace bcache
