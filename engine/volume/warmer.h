// Choosing by hand what a volume has cached: warming, pinning and invalidating.
#pragma once

#include "engine/store/retirement.h"
#include "engine/volume/profile_load.h"
#include "engine/volume/volume_session.h"

namespace bcache {

// Thread-safe. Ranges are any bytes within the volume.
class Warmer {
 public:
  // `writes` is what clients' writes hold. `administration` keeps a detach from running meanwhile.
  Warmer(Store& store, Retirement& retirement, const VolumeRecord& record,
         const VolumeSession& session, BackingLink& link, Filler& filler, RangeLocks& writes,
         Gate& administration)
      : store_(store),
        retirement_(retirement),
        id_(record.id),
        thin_(record.thin),
        session_(session),
        link_(link),
        filler_(filler),
        writes_(writes),
        administration_(administration) {}

  // Brings `bytes` into the cache, whatever the sequential cutoff.
  Status prefetch(ByteRange bytes, const Progress& progress = {});
  // The same for an operator. It stops before the end would evict the beginning, and gives ENOSPC,
  // with the figures, unless all of it is cached.
  Status warm(ByteRange bytes, const Progress& progress);
  // As `prefetch`, for a client's hint, which is worth no more than a guess of our own.
  Status take_hint(ByteRange bytes, const Progress& progress);
  // As `warm`, for a profile. ENOSPC if only a part fits, after that has been loaded.
  Status load(const Profile& profile, const Progress& progress);
  // Fetches `bytes` and keeps it cached. ENOSPC if it would not fit.
  Status pin(ByteRange bytes, const Progress& progress = {});
  Status unpin(ByteRange bytes);
  // Forgets clean data.
  Status invalidate(ByteRange bytes);

  bool is_pinned(SectorRange range) const;

 private:
  struct Coverage {
    ByteCount cached;
    ByteCount evictable;  // Of that.
  };

  Status fetch(ByteRange bytes, Filler::Purpose purpose, const Progress& progress);
  ByteCount room_to_warm() const;
  Result<Coverage> coverage_of(SectorRange range);
  Status fetch_pinned(SectorRange range, const Progress& progress);
  Status change_pins(const std::function<Status(const Lock&, RangeSet&)>& change);
  Status remove_pin(SectorRange range);

  Store& store_;
  Retirement& retirement_;
  const VolumeId id_;
  const bool thin_;
  const VolumeSession& session_;
  BackingLink& link_;
  Filler& filler_;
  RangeLocks& writes_;
  Gate& administration_;
};

}  // namespace bcache
