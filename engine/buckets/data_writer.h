// Putting data into buckets.
//
// A few buckets are open at once. A write goes to the one whose last write it continues, else to
// its client's, so that what will be read or overwritten together is reclaimed together. It takes
// its place in that bucket's segment in the stage under the lock, and is copied there outside it.
//
// Full segments are *written ahead* by the threads that fill them, side by side and without a
// flush. A commit writes what else the segments have gained. A segment is kept until all of it is
// durable, so a failed write or flush can be repeated, and reads are served from it meanwhile.
// But one of large dirty writes alone is *unbuffered* once it is written, so that a stream neither
// waits for flushes nor copies into cold memory. Its checksum tells if a failed flush dropped it.
#pragma once

#include <list>

#include "engine/buckets/allocator.h"

namespace bcache {

// Data of different kinds never shares a bucket. What GC has moved has proved long-lived, and is
// kept apart from new data. So is the filling's, which nobody has asked for.
enum class DataKind { kClean, kFilled, kCarried, kPinned, kDirty, kMovedDirty, kThin, kSnapshot };

inline constexpr ByteCount kLargeWrite = 64_KiB;

struct Placement {
  DataKind kind = DataKind::kClean;
  uint64_t client = 0;
  Reserve reserve = Reserve::kData;
  bool is_large = false;  // Of a client's dirty write.
};

// Extents for data that is stored but not yet in the index. Their buckets cannot be reclaimed
// while this lives, which must end under `lock`.
class StoredData {
 public:
  StoredData(BucketTable& table, const Lock& lock) : table_(table), lock_(lock) {}
  StoredData(const StoredData&) = delete;
  StoredData& operator=(const StoredData&) = delete;
  ~StoredData();

  void add(const Extent& extent);
  const std::vector<Extent>& extents() const { return extents_; }

 private:
  BucketTable& table_;
  const Lock& lock_;
  std::vector<Extent> extents_;
};

// Data with its chunks' checksums, which are worked out before the lock is taken.
struct ChecksummedData {
  ChecksummedData(uint32_t seed, SectorRange data_range, ConstBytes data);

  SectorRange range;
  ConstBytes bytes;
  std::array<uint32_t, to_sectors(kAtomicWrite) / Extent::kChunk + 1> checksums;
};

class DataWriter final : public CommitParticipant {
 public:
  DataWriter(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table,
             Allocator& allocator);

  // ENOSPC if data of this kind has no room.
  Status store(Lock& lock, const Placement& placement, const ChecksummedData& data,
               StoredData& stored) noexcept;
  // Writes the full segments, if they make a request worth sending. Errors are the commit's to
  // tell.
  void write_ahead(Lock& lock) noexcept;
  // `out` is for the sectors at `pointer`. Copies those that are still in memory, which are always
  // the last, and returns how many come before them.
  Sector copy_buffered(const Lock& lock, const Pointer& pointer, Bytes out) const;
  void close_all(const Lock& lock);
  Sector segment_size() const { return segment_size_; }
  // The most memory that segments take.
  ByteCount memory_limit() const;

  void contribute(const Lock& lock, Encoder& records) override;
  void contribute_to_stage(const Lock& lock, Encoder& records) override;
  void add_writes(Lock& lock, std::vector<MemberWrite>& writes) override;
  void committed(const Lock& lock) override;

 private:
  // Durable up to `durable`, part of the commit under way up to `committing`, and part of the open
  // entry up to `filled`.
  struct Segment {
    Copies<Pointer> start;
    Stage::Buffer buffer;
    Sector durable;
    Sector committing;
    Sector filled;
    uint32_t checksum = 0;  // Of the open entry's part.
    // Copies under way, into the open entry's part and into the commit's.
    uint32_t open_copies = 0;
    uint32_t committing_copies = 0;
    bool closed = false;
    bool has_small_writes = false;   // In the open entry.
    bool is_being_written = false;   // Ahead.
    std::vector<MemberWrite> ahead;  // Of all that is not durable, if it has been written ahead.
  };
  using Segments = std::list<Segment>;

  struct Unbuffered {
    DataRun run;
    std::vector<MemberWrite> writes;
  };

  struct OpenBucket {
    DataKind kind;
    uint64_t client;
    Sector last_end;
    uint64_t last_used;
    Segments::iterator segment;
  };
  using OpenBuckets = std::list<OpenBucket>;

  ByteCount backlog_limit() const;
  Status make_room(Lock& lock);
  void unbuffer(const Lock& lock, Segments::iterator segment);
  size_t open_limit(const Lock& lock, DataKind kind) const;
  OpenBuckets::iterator pick(const Lock& lock, const Placement& placement, Sector start,
                             bool may_open);
  Status open_bucket(Lock& lock, const Placement& placement, Sector start);
  Copies<size_t> devices_for(DataKind kind);
  Segments::iterator begin_segment(const Lock& lock, const Copies<Pointer>& start);
  void advance(const Lock& lock, OpenBuckets::iterator open);
  void close(const Lock& lock, OpenBuckets::iterator open);
  void close_segment(const Lock& lock, Segment& segment);
  Extent reserve(const Lock& lock, Segment& segment, const ChecksummedData& data, SectorRange part);
  void copy_in(Lock& lock, Segment& segment, Sector position, ConstBytes bytes);
  static DataRun open_run(const Segment& segment);
  void pad(Segment& segment) const;
  bool may_go_ahead(const Segment& segment) const;
  void add_writes_of(const Segment& segment, SectorRange part,
                     std::vector<MemberWrite>& writes) const;
  void add_priming(Lock& lock, const Segment& segment, std::vector<MemberWrite>& writes);
  void release_durable_segments(const Lock& lock);

  Environment& env_;
  CacheDevices& devices_;
  Journal& journal_;
  BucketTable& table_;
  Allocator& allocator_;
  const Sector segment_size_;

  OpenBuckets open_;
  Segments segments_;
  std::vector<Unbuffered> unbuffered_;  // Until they are durable.
  // So many of those are part of the commit under way, and so many are in the stage's log.
  size_t unbuffered_committing_ = 0;
  size_t unbuffered_staged_ = 0;
  Condition segment_settled_;  // A copy that a commit waits for has ended, or a write ahead.
  AlignedBuffer zeroes_;       // A segment's worth, once one has been primed.
  // Of the segments closed since the last commit began: those that will stay in memory, and those
  // that have not been written ahead.
  size_t closed_to_keep_ = 0;
  size_t closed_unsent_ = 0;
  uint64_t uses_ = 0;
  size_t next_clean_device_ = 0;
};

}  // namespace bcache
