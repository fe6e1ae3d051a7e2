// The manifest: the root of a checkpoint. It points to the index and the bucket table, and holds
// the volumes.
#pragma once

#include <string>
#include <vector>

#include "engine/base/range_set.h"
#include "engine/base/uuid.h"
#include "engine/format/identity.h"
#include "engine/format/journal_entry.h"
#include "engine/format/node.h"

namespace bcache {

inline constexpr size_t kLongestName = 4096;  // As in the NBD protocol.
inline constexpr uint8_t kDeepestTree = 16;

struct VolumeRecord {
  VolumeId id;
  std::string name;
  std::string label;
  bool thin = false;
  bool accepts_any_backing = false;  // For the next attach only.
  bool forced = false;  // Its labelled backing was served without the cache that had the rest.
  ByteCount size;
  BackingIdentity identity;
  Uuid backing_uuid;  // Null unless the backing is labelled.
  Sector dirty;
  RangeSet pins;

  bool operator==(const VolumeRecord&) const = default;
  // Where its sectors are in the index. The last may be partly beyond `size`.
  SectorRange sectors() const { return id.span().first(to_sectors(size.round_up(kSectorSize))); }
};

struct Manifest {
  NodePointer root;
  uint8_t root_level = 1;
  uint32_t traffic_clock = 0;
  std::array<std::vector<NodePointer>, kMaxDevices> bucket_pages;
  std::vector<VolumeRecord> volumes;
  std::vector<UnflushedMark> marks;

  ByteVector encode() const;
  static Result<Manifest> decode(ConstBytes bytes, const Geometry& geometry);
};

// Kept on the host for a retired cache, which may not have been able to record it.
struct RetirementNote {
  uint64_t session = 0;  // It no longer applies once the superblock's is greater.
  // No later entry will vouch for this one, and damage to it must not pass for a torn commit.
  uint64_t committed = 0;
  RangeSet kept;  // Only the dirty data in these ranges is still true.

  static std::string name_for(const Uuid& cache) { return cache.to_string() + ".retired"; }
  ByteVector encode(uint64_t seed) const;
  static Result<RetirementNote> decode(ConstBytes bytes, uint64_t seed);
};

}  // namespace bcache
