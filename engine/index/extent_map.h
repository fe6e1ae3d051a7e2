// What the cache holds, as requests and background work see it. Each change is made of one
// or more transactions: see transactions.h.
#pragma once

#include "engine/buckets/appraiser.h"
#include "engine/index/retention.h"
#include "engine/index/unflushed_writes.h"

namespace bcache {

// Pins are widened to this, which bounds the keys that one write becomes.
inline constexpr Sector kPinUnit = to_sectors(64_KiB);

struct Lookup {
  bool dirty_only = false;
  Sector client_request{};             // Its length, if the lookup counts as a use of the data.
  size_t limit = SIZE_MAX;             // Of extents.
  uint32_t least_age = 0;              // Leaves out data in younger buckets.
  BucketSighting* sighting = nullptr;  // Is filled in.
  EpochTag epoch = 0;                  // Leaves out the dirty data of any other.
};

// Thread-safe; takes the metadata lock itself. Once the cache has failed, only lookups succeed.
class ExtentMap {
 public:
  ExtentMap(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table,
            Allocator& allocator, DataWriter& writer, Appraiser& appraiser, BTree& tree,
            VolumeTable& volumes, UnflushedWrites& unflushed, BlindWrites& blind);

  // Appends the extents that have content, clipped, in order. Returns how far it got.
  template <typename Heap>
  Result<Sector> lookup(SectorRange range, std::vector<Extent, Heap>& out, Lookup options = {});

  // Between these two, `vacancies` follows the volume's keys.
  void watch(const Lock& lock, VolumeId volume, Vacancies& vacancies) {
    transactions_.watch(lock, volume, vacancies);
  }
  void stop_watching(const Lock& lock, const Vacancies& vacancies) {
    transactions_.stop_watching(lock, vacancies);
  }
  // Sets them right for a first part of `range`.
  struct Review {
    Sector reached;
    Sector vacant;
  };
  Result<Review> review(Lock& lock, SectorRange range, Vacancies& vacancies);

  uint32_t age_of_oldest_dirty() { return table_.age_of_oldest_dirty(Lock(env_.metadata)); }

  // One transaction of at most kAtomicWrite and a sector. ENOSPC if the cache has no room for
  // dirty data, or may not hold any.
  Status write_dirty(SectorRange range, ConstBytes data, uint64_t client,
                     EpochShare* epoch = nullptr);
  // One transaction if it is no longer than that.
  Status write_dirty_zero(SectorRange range, ExtentKind kind, EpochShare* epoch = nullptr);

  // As Retention::freeze_some.
  Result<Sector> freeze_some(SectorRange range, VolumeId snapshot) {
    Lock lock(env_.metadata);
    return retention_.freeze_some(lock, range, snapshot);
  }

  // For data known to equal the backing, where there is no dirty key. `failures` is what
  // UnflushedWrites said before the backing was asked; ECANCELED if that has changed.
  Status write_clean(SectorRange range, ConstBytes data, const Origin& origin, uint64_t failures);
  Status write_clean_zero(SectorRange range, ExtentKind kind, uint64_t failures);

  // Stores `data` again, and points to it whatever is left of `old`.
  Status move(const Extent& old, ConstBytes data, DataKind kind);

  // Offers each key in `range` to `change`, under the lock, which returns whether it changed it.
  // Not one transaction.
  using Change = std::function<bool(const Lock&, Extent&)>;
  Status edit(SectorRange range, const Change& change, bool dirty_only = false);
  Status erase_clean(SectorRange range);
  Status erase_dirty(SectorRange range);
  // Erases `extent`, which is clean and could not be read, unless it has been replaced.
  Status erase_if_unchanged(const Extent& extent);

  // Makes sure that no clean key for `range` can come back after a crash, and that its dirty keys,
  // which it reports, will. Then the backing may be written there.
  Result<bool> prepare_backing_write(SectorRange range);
  // Returns when all that is now known of `range` is durable.
  Status make_durable(SectorRange range);
  // Whether a change to the dirty keys of `range` is not durable. Does no I/O.
  bool has_uncommitted_change(SectorRange range);
  // The last journal entry that has changed dirty keys.
  uint64_t last_dirty_change(const Lock& lock) const {
    return transactions_.last_dirty_change(lock);
  }
  // Whether a write to `range` never became durable although some of its data has left memory.
  bool has_stranded_write(SectorRange range);
  // Where the first node of `range` that may have dirty keys lies. For skipping one that cannot be
  // read.
  SectorRange first_dirty_node(SectorRange range);

  // The leaf that covers `position`, loaded, and with no keys that blind writes have hidden.
  Result<Node*> settled_leaf(Lock& lock, Sector position) {
    return transactions_.settled_leaf(lock, position);
  }

  // Retires the cache, because it holds keys that are wrong and cannot be erased.
  void give_up(const Error& error) { devices_.fail(error.message); }

  // For durability=none. EBUSY while there is dirty data.
  Status forbid_dirty(bool forbid);
  bool may_turn_dirty(const Lock& lock, const Extent& extent) const;
  bool has_room_for_clean_zero(const Lock& lock) const;
  // How many clean zero keys have come about, by insertion, by cleaning or by being cut in two.
  uint64_t clean_zeroes_made(const Lock& lock) const {
    return transactions_.clean_zeroes_made(lock);
  }

 private:
  bool keep_copies(Extent& extent, bool dirty) const;
  Status write(SectorRange range, ConstBytes data, const Origin& origin,
               std::optional<uint64_t> failures, EpochShare* epoch = nullptr);
  Status store_and_insert(Lock& lock, const ChecksummedData& data, const Origin& origin,
                          std::optional<uint64_t> failures, EpochShare* epoch);
  Status write_zero(SectorRange range, ExtentKind kind, std::optional<uint64_t> failures,
                    EpochShare* epoch = nullptr);
  Status admit(const Lock& lock, SectorRange range, std::optional<uint64_t> failures);
  // Returns the last entry that displaced a key from any leaf of `range`.
  Result<uint64_t> edit(Lock& lock, SectorRange range, const Change& change, bool dirty_only);

  Environment& env_;
  CacheDevices& devices_;
  Journal& journal_;
  BucketTable& table_;
  Allocator& allocator_;
  DataWriter& writer_;
  Appraiser& appraiser_;
  BTree& tree_;
  VolumeTable& volumes_;
  UnflushedWrites& unflushed_;
  Transactions transactions_;
  Retention retention_;
  bool dirty_forbidden_ = false;
  RecentChanges
      stranded_;  // Dirty writes whose data may leave memory before their keys are durable.
};

}  // namespace bcache
