// How a key gets into the index.
//
// Every change is a transaction: under one hold of the metadata lock it goes into the tree and the
// journal, and adjusts the counts of the buckets and the volume. So a journal entry holds all of a
// transaction or none of it.
#pragma once

#include "engine/index/blind_writes.h"
#include "engine/index/vacancies.h"
#include "engine/index/volume_table.h"
#include "engine/journal/recent_changes.h"

namespace bcache {

// What one step of a long operation does under the lock.
inline constexpr size_t kKeysPerStep = 512;
inline constexpr ByteCount kBytesPerStep = kTransactionKeyBytes / 2;

// The caller holds the metadata lock.
class Transactions {
 public:
  Transactions(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table,
               BTree& tree, VolumeTable& volumes, BlindWrites& blind)
      : env_(env),
        devices_(devices),
        journal_(journal),
        table_(table),
        tree_(tree),
        volumes_(volumes),
        blind_(blind),
        dirty_changes_(journal) {}

  // Waits for room and loads leaves. On success, a transaction on `range` can run without releasing
  // the lock. `may_be_blind` allows leaving a leaf unread, for a dirty key.
  Status begin(Lock& lock, SectorRange range, bool may_be_blind = false);
  // Puts `extent` in the place of whatever keys its range has.
  void apply(Lock& lock, const Extent& extent);
  // The same, but data is pinned exactly where its volume has a pin.
  void apply_with_pins(Lock& lock, Extent extent);

  // The leaf that covers `position`, loaded, and with no keys that blind writes have hidden.
  Result<Node*> settled_leaf(Lock& lock, Sector position);

  // Between these two, `vacancies` follows the volume's keys.
  void watch(const Lock& lock, VolumeId volume, Vacancies& vacancies);
  void stop_watching(const Lock& lock, const Vacancies& vacancies);

  // Whether a change to the dirty keys of `range` is not durable.
  bool has_uncommitted_change(const Lock& lock, SectorRange range) {
    return dirty_changes_.overlap(lock, range);
  }
  // The last entry with such a change.
  uint64_t last_dirty_change(const Lock& /*lock*/) const { return dirty_changes_.last_entry(); }
  // How many clean zero keys have come about, by insertion, by cleaning or by being cut in two.
  uint64_t clean_zeroes_made(const Lock& /*lock*/) const { return clean_zeroes_made_; }

 private:
  Status wait_for_room(Lock& lock);
  bool has_room(const Lock& lock) const;
  void tell_watchers(const Lock& lock, const Extent& extent);

  Environment& env_;
  CacheDevices& devices_;
  Journal& journal_;
  BucketTable& table_;
  BTree& tree_;
  VolumeTable& volumes_;
  BlindWrites& blind_;
  std::multimap<uint16_t, Vacancies*> watchers_;  // By volume.
  uint64_t clean_zeroes_made_ = 0;
  RecentChanges dirty_changes_;  // Dirty keys that were added or taken away.
};

}  // namespace bcache
