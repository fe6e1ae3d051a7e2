// The disks that a single export has served before. When its server starts on another disk, the
// clean volume is *parked*: it is renamed, and its data ages out like any other. A parked volume
// that comes back is judged as at any start, since anyone may have written to its disk meanwhile.
//
// No two volumes may be of one disk, or a write through one would leave the other stale. So any
// name in common makes two backings the same disk here, and the new one replaces the old.
#pragma once

#include "engine/set/observer.h"
#include "engine/set/volume_catalog.h"

namespace bcache {

// Called under the administration's gate. Each `header` is the UUID in the backing's label or
// journal; null if it has none, or that has not been read.
class ParkedVolumes {
 public:
  static constexpr size_t kMost = 32;

  ParkedVolumes(Store& store, VolumeCatalog& catalog) : store_(store), catalog_(catalog) {}

  // The volume to judge the backing against, under the request's name. None if it needs a new one.
  std::optional<VolumeRecord> choose(const AttachRequest& request, const Uuid& header = {});
  // Gives `chosen` the request's name and parks the volume that had it, in one durable step. Drops
  // any other parked volume of that disk, plain ones without data, and the oldest beyond kMost.
  Status swap_in(const AttachRequest& request, const Uuid& header,
                 const std::optional<VolumeRecord>& chosen);
  // Erases parked data, oldest first, until the rest of `volume` fits in the unused space.
  void make_room_to_fill(const VolumeRecord& volume);

 private:
  std::vector<VolumeRecord> oldest_first();
  bool may_swap(const AttachRequest& request);
  // How much of `volume` is cached, counted no further than `enough`.
  Sector count_cached(const VolumeRecord& volume, Sector enough);

  Store& store_;
  VolumeCatalog& catalog_;
  // Clients and the session go by the name, so it stays with one volume until the server ends.
  bool is_name_taken_ = false;
};

}  // namespace bcache
