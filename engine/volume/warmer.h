// Choosing by hand what a volume has cached: warming, pinning and invalidating.
#pragma once

#include "engine/profile/profile.h"
#include "engine/store/retirement.h"
#include "engine/volume/prefetcher.h"

namespace bcache {

// What bcache-warm asks of a volume, in the background: first a profile, and then all the rest.
struct PreloadOrder {
  std::shared_ptr<const Profile> profile;  // May be null.
  bool fills = false;

  bool empty() const { return !profile && !fills; }
};

// Thread-safe. Ranges are any bytes within the volume.
class Warmer {
 public:
  // `writes` is what clients' writes hold. `administration` keeps a detach from running meanwhile.
  Warmer(Store& store, Retirement& retirement, const VolumeRecord& record,
         const VolumeSession& session, BackingLink& link, Prefetcher& prefetcher,
         RangeLocks& writes, Gate& administration)
      : store_(store),
        retirement_(retirement),
        id_(record.id),
        thin_(record.thin),
        session_(session),
        link_(link),
        prefetcher_(prefetcher),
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
  // The same in the background, for `asked` if it is not null, and then for `dropped`.
  void expect(const Profile* asked, const Profile& dropped);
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

  Status fetch(ByteRange bytes, Purpose purpose, const Progress& progress);
  // ENOSPC, with the figures, if `fetches` cover only the beginning.
  Status plan(const Profile& profile, std::vector<SectorRange>& fetches) const;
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
  Prefetcher& prefetcher_;
  RangeLocks& writes_;
  Gate& administration_;
};

}  // namespace bcache
