// A journal entry and its records.
//
// Every record states a value, never a difference. So replaying an entry over a checkpoint that
// already has some of its effects is harmless, and checkpoints need not stop the world.
#pragma once

#include <optional>
#include <variant>
#include <vector>

#include "engine/format/bucket_record.h"
#include "engine/format/epoch_state.h"
#include "engine/format/extent.h"
#include "engine/format/identity.h"

namespace bcache {

// A place in the journal. `position` counts bytes for ever; the ring takes it modulo its size.
struct JournalCursor {
  uint64_t sequence = 1;
  ByteCount position;

  bool operator==(const JournalCursor&) const = default;
};

struct BucketUpdate {
  BucketId bucket;
  BucketRecord record;
};

struct DirtyCount {
  VolumeId volume;
  Sector sectors;
};

// Data that was written together with the entry.
struct DataRun {
  Copies<Pointer> pointers;
  Sector length;
  uint32_t checksum = 0;
};

// Clean keys in `range` are true only once the backing's flush number `epoch` has succeeded.
struct UnflushedMark {
  SectorRange range;
  uint64_t epoch = 0;
};

// Clears the volume's marks up to `epoch`.
struct BackingFlushed {
  VolumeId volume;
  uint64_t epoch = 0;
};

struct SampleUpdate {
  VolumeId volume;
  uint8_t slot = 0;
  Sample sample;
};

struct StampUpdate {
  VolumeId volume;
  Stamp stamp;  // It ends any lease.
};

struct LeaseUpdate {
  VolumeId volume;
  Lease lease;
};

struct TracesUpdate {
  VolumeId volume;
  Traces traces;
};

// Whether keys that blind writes have displaced from `range` are still counted.
struct HiddenKeys {
  SectorRange range;
  bool are_counted = false;
};

// The two lists of a VolumeRecord that change with every start.
struct RunsUpdate {
  VolumeId volume;
  std::vector<RunId> runs;
  std::vector<RunId> writers;
};

// The position in the list is the record's type on disk.
using JournalRecord = std::variant<Extent, BucketUpdate, DirtyCount, DataRun, UnflushedMark,
                                   BackingFlushed, SampleUpdate, StampUpdate, HiddenKeys,
                                   RunsUpdate, EpochUpdate, LeaseUpdate, TracesUpdate>;

inline constexpr ByteCount kBucketRecordCost{1 + 4 + BucketRecord::kEncodedSize};
inline constexpr ByteCount kSmallRecordCost = 25_B;  // Of a mark; a count or a run is shorter.
// A transaction's records, less those of buckets, take no more.
inline constexpr ByteCount kTransactionKeyBytes = 8_KiB;

void encode_record(Encoder& out, const JournalRecord& record);
// Fails the decoder on an invalid record.
JournalRecord decode_record(Decoder& in, const Geometry& geometry);

struct JournalEntry {
  static constexpr ByteCount kHeaderSize = 40_B;

  JournalCursor at;
  ConstBytes records;
  // The previous entry's records again, so that losing that entry loses nothing.
  std::optional<ConstBytes> echo;

  ByteCount size(const Geometry& geometry) const;
  AlignedBuffer encode(const Geometry& geometry, uint64_t seed) const;

  // The size of the entry that starts with `block`, if it says that it belongs at `position`.
  static std::optional<ByteCount> peek_size(ConstBytes block, ByteCount position,
                                            const Geometry& geometry);
  // The result points into `bytes`. Empty unless the checksum holds.
  static std::optional<JournalEntry> decode(ConstBytes bytes, uint64_t seed);
};

}  // namespace bcache
