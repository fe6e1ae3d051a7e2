// Finding the superblock that counts, and replacing it.
#pragma once

#include <functional>
#include <vector>

#include "engine/format/superblock.h"
#include "engine/io/cache_devices.h"

namespace bcache {

// The valid copy with the highest sequence number. Damaged copies are described in `damage`.
Result<Superblock> read_superblock(Device& device, std::vector<std::string>& damage);

// Thread-safe.
class SuperblockStore {
 public:
  using Change = std::function<void(Superblock&)>;
  using Observer = std::function<void(const Superblock& before, const Superblock& next)>;

  SuperblockStore(Runtime& runtime, CacheDevices& devices, Superblock current)
      : runtime_(runtime), devices_(devices) {
    dirty_announced_ = current.may_hold_dirty;
    adopt(std::move(current));
  }

  // Set-up. `observer` hears of each change once it is durable and before it counts, one at a time.
  void observe(Observer observer) { observer_ = std::move(observer); }

  // As last made durable.
  Superblock get() const;

  // Returns when the change is durable in every copy. Call under no Mutex.
  Status update(const Change& change);
  // Before the first dirty key is logged. Cheap after the first time.
  Status announce_dirty();
  bool has_announced_dirty() const { return dirty_announced_; }
  // As `update`, for a cache that has failed, in one attempt.
  Status update_failed_cache(const Change& change);
  // Records any device that has been dropped. Until then, nothing written without it may be
  // promised to anyone: the next start might believe that device alone.
  Status record_dropped_devices();
  // Takes no lock, since every commit asks.
  bool omits_a_drop() const;

 private:
  Status write(const Change& change, bool cache_failed);
  void adopt(Superblock durable);

  Runtime& runtime_;
  CacheDevices& devices_;
  Observer observer_;
  Gate writing_;
  uint64_t attempts_ = 0;  // Since the last success; under writing_.
  mutable Mutex mutex_;
  Superblock current_;
  std::array<std::atomic<bool>, kMaxDevices> in_service_{};  // As `current_` says.
  std::atomic<bool> dirty_announced_ = false;
};

}  // namespace bcache
