// The manifest: the root of a checkpoint. It points to the index and the bucket table, and holds
// the volumes.
#pragma once

#include <string>
#include <vector>

#include "engine/base/range_set.h"
#include "engine/base/settings.h"
#include "engine/base/uuid.h"
#include "engine/format/identity.h"
#include "engine/format/journal_entry.h"
#include "engine/format/node.h"

namespace bcache {

inline constexpr size_t kLongestName = 4096;  // As in the NBD protocol.
inline constexpr uint8_t kDeepestTree = 16;

struct VolumeRecord {
  static constexpr char kParkedPrefix = '\0';  // No client can ask for such a name.

  VolumeId id;
  std::string name;
  std::string label;
  bool thin = false;
  bool accepts_any_backing = false;  // For the next attach only.
  bool forced = false;               // Its backing was served without the cache that had the rest.
  bool disputed = false;             // Its backing changed while it was served, under dirty data.
  ByteCount size;
  BackingIdentity identity;
  Uuid backing_uuid;  // Null for a plain backing.
  Sector dirty;
  RangeSet pins;
  Evidence evidence;
  Traces traces;
  std::vector<RunId> runs;           // The last in which it was attached, oldest first.
  std::vector<RunId> writers;        // Of any cache: those that its owner records named by then.
  std::optional<EpochState> epochs;  // If the backing is journaled.

  bool operator==(const VolumeRecord&) const = default;
  // See engine/set/parked_volumes.h.
  bool is_parked() const { return name.starts_with(kParkedPrefix) && !dirty && !thin; }
  // Where its sectors are in the index. The last may be partly beyond `size`.
  SectorRange sectors() const { return id.span().first(to_sectors(size.round_up(kSectorSize))); }
  // Where it may have keys: there, and in its epochs' layers.
  SectorRange keys() const { return epochs ? id.span() : sectors(); }
  // The end of a journaled backing stays where it is.
  void resize(ByteCount new_size) {
    if (epochs) epochs->reserved -= std::min(epochs->reserved, new_size - size);
    size = new_size;
  }
  BackingKind kind() const {
    if (epochs) return BackingKind::kJournaled;
    return backing_uuid.is_null() ? BackingKind::kPlain : BackingKind::kLabelled;
  }
};

struct Manifest {
  NodePointer root;
  uint8_t root_level = 1;
  uint32_t traffic_clock = 0;
  std::array<std::vector<NodePointer>, kMaxDevices> bucket_pages;
  std::vector<VolumeRecord> volumes;
  std::vector<UnflushedMark> marks;
  std::vector<BucketUpdate> bucket_patches;  // Records that are newer than their pages.

  ByteVector encode() const;
  static Result<Manifest> decode(ConstBytes bytes, const Geometry& geometry);
};

void encode_ranges(Encoder& out, const RangeSet& set);
// Fails the decoder on a range outside `bounds`.
RangeSet decode_ranges(Decoder& in, SectorRange bounds);

}  // namespace bcache
