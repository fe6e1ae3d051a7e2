// Writing one run to the backing, and marking it clean afterwards.
//
// The order is: the extents are durable in the cache, they are written, the backing is flushed
// (by the caller, for many runs at once), and they are marked clean unless anything has changed
// them or that part of the backing since.
#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/buckets/data_reader.h"
#include "engine/writeback/runs.h"

namespace bcache {

// A run that is on the backing, but not yet flushed.
struct WrittenRun {
  RangeLocks::Claim watch;
  uint64_t flush_failures = 0;
  SectorRange range;
  std::vector<Extent> extents;          // The dirty ones that were written.
  std::vector<SectorRange> unreadable;  // The dirty ones that could not be.
};

// Thread-safe.
class RunWriter {
 public:
  RunWriter(Environment& env, CacheDevices& devices, ExtentMap& map, DataReader& reader,
            BackingLink& link, BackingFlusher& flusher)
      : env_(env), devices_(devices), map_(map), reader_(reader), link_(link), flusher_(flusher) {}

  RunShape shape() const { return {link_.write_grid(), link_.sectors()}; }
  // Writes what is dirty in `range` now.
  Result<WrittenRun> write(SectorRange range);
  // The same for a failed cache. Its index no longer follows the backing, so only the dirty keys
  // in `range` itself are believed.
  Result<WrittenRun> rescue(SectorRange range);
  // Writes the dirty extents that `source` finds, and fills their blocks from its clean ones.
  using Source = std::function<Status(SectorRange, std::vector<Extent>&)>;
  Result<WrittenRun> write(SectorRange asked, const Source& source);
  // After a flush that began after `write` had returned.
  Status mark_clean(WrittenRun& run);

 private:
  bool gather(std::vector<Extent>& extents, SectorRange range, Bytes data,
              std::vector<SectorRange>& unreadable);
  Status write_data(SectorRange range, Bytes data, const std::vector<Extent>& known,
                    uint64_t flush_failures);

  Environment& env_;
  CacheDevices& devices_;
  ExtentMap& map_;
  DataReader& reader_;
  BackingLink& link_;
  BackingFlusher& flusher_;
};

}  // namespace bcache
