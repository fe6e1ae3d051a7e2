// A volume's write path, for writes, zeroes and trims. The caller has locked the range.
//
// A change is either absorbed, as dirty keys, or goes to the backing, in this order:
//   1. The range's clean keys are erased, durably, since they are about to be untrue.
//   2. The backing is changed.
//   3. If the range has dirty keys, the backing is flushed, and only then are they erased.
//   4. If the data is to be cached, it is inserted as clean.
//
// With a journaled backing, a change goes there only in its turn: see engine/epochs/epochs.h.
#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/epochs/epochs.h"
#include "engine/store/retirement.h"

namespace bcache {

struct Change {
  enum class Kind { kWrite, kZero, kTrim };

  Kind kind = Kind::kWrite;
  SectorRange range;
  ConstBytes data;  // For a write.
  ZeroFlags flags;  // For a zero.
  uint64_t client = 0;

  // The part of this change from `position` on.
  Change from(Sector position) const;
};

enum class Route {
  kAbsorb,          // Or around, if the cache is full.
  kAbsorbOrFail,    // For a thin volume.
  kAroundOrAbsorb,  // Around, but absorbed if that is cheaper, or the backing fails or hangs.
  kThrough,
  kAround,
};

// Thread-safe.
class WritePath {
 public:
  struct Hooks {
    // Before anything turns dirty. False if nothing may.
    std::function<Result<bool>()> announce_dirty;
    // After a change that may give background work something to do, with whether that is urgent.
    std::function<void(bool)> changed;
    // Frees room for dirty data. False if there is none to be had.
    std::function<bool()> make_room;
  };

  // `epochs` is null unless the backing is journaled.
  WritePath(Environment& env, CacheDevices& devices, ExtentMap& map, Retirement& retirement,
            BackingLink& link, BackingFlusher& flusher, Epochs* epochs,
            Counters<VolumeCounter>& counters, Hooks hooks);

  // Returns whether the cache absorbed all of it.
  Result<bool> apply(const Change& change, Route route);

 private:
  Result<bool> follow(const Change& change, Route route);
  Result<bool> follow_in_turn(Change change, Route route);
  SectorRange worth_trimming(SectorRange range);
  Result<Sector> absorb_as_epochs_leave(Change change);
  Result<Sector> absorb(const Change& change);
  Status absorb_part(const Change& change, SectorRange part);
  Result<Sector> absorb_with_collections(Change change);
  Status absorb_or_fail(const Change& change);
  Result<bool> overflow(Change change, std::optional<Status>& sent);
  bool overlaps_dirty(SectorRange range);
  std::optional<Status> try_around(const Change& change);
  std::optional<Status> try_send(const Change& change, Duration patience);
  Status trim_without_backing(const Change& change);
  Status send(const Change& change, bool cache_it);
  Status send_locked(const Change& change, bool cache_it, Urgency urgency);
  Status change_backing(const Change& change, Urgency urgency, uint64_t& flush_failures);
  Status pass_through(const Change& change);

  Environment& env_;
  CacheDevices& devices_;
  ExtentMap& map_;
  Retirement& retirement_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  Epochs* const epochs_;
  Counters<VolumeCounter>& counters_;
  const Hooks hooks_;
};

}  // namespace bcache
