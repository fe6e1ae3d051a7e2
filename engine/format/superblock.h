// The superblock: what the cache is, and where its last checkpoint is.
//
// It fits one sector, so a write cannot tear it. Each device has two copies, written one after
// the other; the valid one with the highest sequence number counts.
#pragma once

#include <string>

#include "engine/base/uuid.h"
#include "engine/format/journal_entry.h"
#include "engine/format/node.h"

namespace bcache {

inline constexpr uint32_t kFormatVersion = 3;
inline constexpr std::array kSuperblockOffsets = {4_KiB, 260_KiB};
inline constexpr ByteCount kSuperblockArea = 4_KiB;
inline constexpr size_t kLongestLabel = 128;
inline constexpr size_t kLongestNotesLocation = 160;

enum class MemberState : uint8_t {
  kUnused,
  kActive,
  kMissing,     // The cache has gone on without it, so nothing on it is believed.
  kRebuilding,  // Written to and read from, but does not yet have everything.
};

struct Member {
  Uuid uuid;
  uint32_t buckets = 0;
  MemberState state = MemberState::kUnused;

  bool operator==(const Member&) const = default;
  bool is_in_service() const {
    return state == MemberState::kActive || state == MemberState::kRebuilding;
  }
};

// How much of the index the next start must disbelieve. Each level includes the one before.
enum class Distrust : uint8_t {
  kNothing,
  kClean,
  kAsNoted,  // All but the dirty data in the ranges that the retirement note lists.
  kEverything,
};

struct Checkpoint {
  NodePointer manifest;       // Null for an empty cache.
  uint64_t journal_salt = 0;  // Changing it disowns every entry in the journal.
  JournalCursor replay_from;
  uint64_t committed = 0;  // The checkpoint may hold effects of entries up to this one.
};

struct Superblock {
  uint64_t compatible_features = 0;
  Uuid uuid;
  uint64_t sequence = 0;
  uint64_t session = 0;  // Counts the times the cache was put into service.
  Geometry geometry;
  uint8_t member_index = 0;  // Of the device that this copy is on.
  std::array<Member, kMaxDevices> members;
  bool in_use = false;          // Not stopped cleanly.
  bool may_hold_dirty = false;  // Durable before the first dirty key is.
  bool repairing = false;       // The counts cannot be believed until a repair has finished.
  // Whether it has ever forgotten its volumes, and ever dropped dirty data. Together they tell
  // what a label means that says "dirty" of a backing which the cache does not know.
  bool emptied = false;
  bool gave_up_dirty = false;
  bool has_just_given_up = false;  // The same, since a backing was last attached. For status.
  bool may_hold_snapshots =
      false;  // Their keys belong to no volume, and the next start drops them.
  Distrust distrust = Distrust::kNothing;
  Checkpoint checkpoint;
  std::string label;
  std::string notes_location;  // Of the last server, which may have been another user's.
  RunId run = 0;  // Of this session. 0 until a release that writes format 2 has had the cache.
  // Drawn one write before it counts, so that a crash cannot leave a mirror's halves with no run
  // in common. Otherwise 0.
  RunId next_run = 0;
  uint32_t boot = 0;                  // In which the run has a stage; 0 if it has none.
  uint32_t user = 0;                  // Who owns that.
  uint32_t version = kFormatVersion;  // As it was read. Only the present one is written.

  bool is_mirror() const {
    return members[0].state != MemberState::kUnused && members[1].state != MemberState::kUnused;
  }
  uint64_t checksum_seed() const;
  uint64_t journal_seed() const { return checksum_seed() ^ checkpoint.journal_salt; }

  // A whole kSuperblockArea.
  AlignedBuffer encode() const;
  static bool has_magic(ConstBytes area);
  // ENOTSUP for a newer format, kDamaged for anything else that is not valid.
  static Result<Superblock> decode(ConstBytes area);
};

}  // namespace bcache
