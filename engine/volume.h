// One export: a backing and its share of the cache, or a thin volume.
#pragma once

#include "engine/io/backing.h"
#include "engine/policy/sequential.h"
#include "engine/progress.h"
#include "engine/report.h"

namespace bcache {

// Thread-safe. Requests take any byte offset and length within `size`.
class Volume {
 public:
  ByteCount size() const;
  bool can_trim() const;

  // Until this is called nothing is written to the backing, not even dirty data.
  void allow_writes();

  // `client` is the connection's own, shared by its threads.
  Status read(Client& client, ByteCount offset, Bytes data);
  Status write(Client& client, ByteCount offset, ConstBytes data, bool fua);
  Status zero(ByteRange range, ZeroFlags flags, bool fua);
  Status trim(ByteRange range, bool fua);
  Status flush();
  // Consecutive runs from `range.begin`: at least one, and none past `range.end`.
  Result<std::vector<Allocation>> block_status(ByteRange range);
  // Brings `range` into the cache, whatever the sequential cutoff.
  Status prefetch(ByteRange range, const Progress& progress = {});

  // Returns when all earlier writes are on the backing and flushed, or when that cannot be done.
  // Implies `allow_writes`.
  Status drain(const Progress& progress = {});
  // Fetches `range` and keeps it cached. ENOSPC if it would not fit.
  Status pin(ByteRange range, const Progress& progress = {});
  Status unpin(ByteRange range);
  // Forgets clean data.
  Status invalidate(ByteRange range);
  // Drains, forgets the volume's data, and passes requests through from then on.
  Status detach(const Progress& progress = {});

  VolumeReport report() const;
};

}  // namespace bcache
