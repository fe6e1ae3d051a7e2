// Volumes that live on the cache alone.
#pragma once

#include "engine/set/volume_catalog.h"

namespace bcache {

// Thread-safe. One that is open cannot be resized or removed; Attacher::release closes it.
class ThinVolumes {
 public:
  ThinVolumes(Store& store, VolumeCatalog& catalog, VolumeRoster& roster,
              Administration& administration)
      : store_(store), catalog_(catalog), roster_(roster), administration_(administration) {}

  Status create(const std::string& name, ByteCount size);
  // Shrinking over data needs `force`.
  Status resize(const std::string& name, ByteCount size, bool force);
  bool contains(const std::string& name);
  Result<std::shared_ptr<Volume>> open(const std::string& name);

 private:
  bool make_room();

  Store& store_;
  VolumeCatalog& catalog_;
  VolumeRoster& roster_;
  Administration& administration_;
};

}  // namespace bcache
