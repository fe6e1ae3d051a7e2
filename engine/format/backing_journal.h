// The reserved part of a journaled backing: slots for the pieces of one epoch, and a header in the
// backing's last sector. docs/format.md has the bytes.
#pragma once

#include <string>
#include <vector>

#include "engine/base/result.h"
#include "engine/base/uuid.h"
#include "engine/format/epoch_state.h"
#include "engine/format/owner_record.h"

namespace bcache {

// Sectors count from the start of the backing.
struct JournalLayout {
  static constexpr ByteCount kSmallestPiece = 4_KiB;
  static constexpr ByteCount kLargestPiece = 64_MiB;

  ByteCount backing_size;
  ByteCount reserved;
  ByteCount piece_size;  // A power of two. Slots are aligned to it.

  // For a backing that is best written in blocks of `unit`. Fails, saying why, if there is none.
  static Result<JournalLayout> plan(ByteCount backing_size, ByteCount reserved, ByteCount unit);
  // It depends on nothing else, so that it can be found. The backing has at least a sector.
  static SectorRange header_of(ByteCount backing_size) {
    return SectorRange::at(to_sectors(backing_size) - Sector(1), Sector(1));
  }

  // For a larger backing. It has as many slots, so that the epochs that are waiting fit.
  JournalLayout grown_to(ByteCount size) const;

  bool operator==(const JournalLayout&) const = default;
  bool is_valid() const;
  ByteCount data_size() const { return backing_size - reserved; }
  SectorRange data() const { return {Sector(0), to_sectors(data_size().round_up(kSectorSize))}; }
  SectorRange slots() const;
  uint64_t slot_count() const { return slots().length() / to_sectors(piece_size); }
  SectorRange slot(uint64_t index) const {
    return SectorRange::at(slots().begin + to_sectors(piece_size) * index, to_sectors(piece_size));
  }
  // An epoch fits if its data, and JournalPiece::kEntrySize for each run, take no more than this.
  ByteCount capacity() const;
};

// Names the pieces of an epoch that are whole and durable in the slots.
struct Seal {
  uint64_t salt = 0;  // Of their checksums, so that none left by another attempt is valid.
  uint32_t pieces = 0;

  bool operator==(const Seal&) const = default;
};

struct JournalHeader {
  static constexpr size_t kLongestHost = 255;

  JournalLayout layout;
  Uuid disk;
  Uuid owner;           // A cache.
  uint64_t tenure = 0;  // Drawn anew each time that a server claims the disk.
  std::string host;     // Where that server ran.
  bool is_behind = false;
  uint64_t epoch = 0;        // The last that was sealed.
  std::optional<Seal> seal;  // Until all of it is durable in place.
  WallTime moment;           // While it is behind: the time that a takeover would go back to.
  bool is_in_use = false;
  // Another host may read the disk, and take it. This stays when the owner lets the disk go.
  bool is_offered = false;
  uint8_t hot_pieces = 0;  // While it is offered, so many slots list what the owner has cached.
  // If not 0, the journal has been moved, and this is the disk's size until its old place is blank.
  ByteCount former_size;
  Uuid taken_from;  // The cache that offered it, while a header of that one's may still land.

  ByteCount disk_size() const { return former_size ? former_size : layout.data_size(); }
  OwnerState state() const {
    using enum OwnerState;
    return is_behind ? kIncomplete : is_in_use ? kInUse : kComplete;
  }
  OwnerRecord owner_record() const { return {.cache = owner, .state = state(), .host = host}; }
  bool operator==(const JournalHeader&) const = default;
  ByteVector encode() const;  // One sector.
  // Nothing if `sector` is not meant as a header.
  static Result<std::optional<JournalHeader>> decode(ConstBytes sector);
};

struct JournalPiece {
  static constexpr ByteCount kHeaderSize = 12_B;
  static constexpr ByteCount kEntrySize = 17_B;

  struct Entry {
    SectorRange range;
    ExtentKind kind = ExtentKind::kData;  // Or zero, or hole.

    bool operator==(const Entry&) const = default;
  };
  // Which piece it is. A piece holds none of this, but its checksum depends on all of it.
  struct Name {
    Uuid disk;
    uint64_t epoch = 0;
    uint64_t salt = 0;
    uint32_t index = 0;
  };

  // Ascending and disjoint. Their data follows them, in that order, from the next sector on.
  std::vector<Entry> entries;

  static Sector table_length(size_t entries) {
    return to_sectors((kHeaderSize + kEntrySize * entries).round_up(kSectorSize));
  }
  Sector length() const;
  // Completes `piece`, which has the data in its place already.
  void encode(const Name& name, Bytes piece) const;
  // `slot` is the whole slot. Every entry must lie within `bounds`.
  static Result<JournalPiece> decode(const Name& name, ConstBytes slot, SectorRange bounds);
};

}  // namespace bcache
