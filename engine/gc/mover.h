// Moving extents to other buckets, while they may be overwritten at any moment.
#pragma once

#include "engine/buckets/data_reader.h"
#include "engine/index/extent_map.h"

namespace bcache {

// Thread-safe.
class Mover {
 public:
  Mover(Environment& env, ExtentMap& map, DataReader& reader, VolumeTable& volumes)
      : env_(env), map_(map), reader_(reader), volumes_(volumes) {}

  // Extents that cannot be read stay where they are. ENOSPC if some had nowhere to go.
  Status move(std::span<const Extent> extents);
  // For an extent whose data the caller has just read.
  Status rewrite(const Extent& extent, ConstBytes data);

 private:
  DataKind destination(const Extent& extent);

  Environment& env_;
  ExtentMap& map_;
  DataReader& reader_;
  VolumeTable& volumes_;
};

}  // namespace bcache
