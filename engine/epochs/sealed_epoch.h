// An epoch that is whole in a backing's journal, may be only partly in place, and has no cache to
// finish it. Until it has been replayed, the disk is what the backing holds with this laid over it.
#pragma once

#include "engine/epochs/reserved_part.h"

namespace bcache {

// Thread-safe.
class SealedEpoch {
 public:
  // Reads and checks every piece that `header` seals, and keeps only where their data lies.
  static Result<SealedEpoch> load(ReservedPart& part, const JournalHeader& header);

  // Reads the disk as it will be after the replay. `whole` leads to the whole backing.
  Status read(BackingLink& whole, SectorRange range, Bytes data, Urgency urgency) const;
  // Writes it in place, without a flush. Doing that again, after any part of it, is harmless.
  Status replay(ReservedPart& part) const;

 private:
  struct Entry : JournalPiece::Entry {
    Sector source;  // Of its data, in the journal.
  };

  std::span<const Entry> overlapping(SectorRange range) const;

  SectorRange disk_;
  std::vector<Entry> entries_;  // Ascending and disjoint.
};

}  // namespace bcache
