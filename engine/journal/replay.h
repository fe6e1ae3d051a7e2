// Reading the journal back. Nothing here writes.
//
// What replay makes of the place where the next entry should be:
//
//   there       later in the ring            verdict
//   ---------   --------------------------   -------------------------------------------------
//   valid       anything                     applied; if last, only when all its data arrived
//   not valid   nothing                      the end: that commit never finished
//   not valid   its successor, with an echo  damaged, and applied from the echo
//   not valid   any other later entry        lost
//
// Ending before an entry that the checkpoint knows to be committed is a loss too.
#pragma once

#include <functional>

#include "engine/journal/journal.h"

namespace bcache {

struct Replay {
  JournalState state;
  std::vector<std::string> healed;  // Damage that cost nothing.
  std::vector<std::string> lost;

  // To be written and flushed before the journal is used again. They put the last entry and its
  // data on every device, and make sure that an unfinished one can never count after all.
  std::vector<MemberWrite> tail_writes;
  std::vector<AlignedBuffer> tail_buffers;

  ConstBytes keep(ConstBytes bytes) {
    return tail_buffers.emplace_back(AlignedBuffer::padded(bytes, kSectorSize)).bytes();
  }
};

// Whether all of the runs arrived. Those that did are added to the tail's writes.
Result<bool> secure_runs(Environment& env, CacheDevices& devices, const Superblock& superblock,
                         std::span<const DataRun> runs, Replay& replay);

// Calls `apply` for each record in order, carrying on past losses. Fails only if `apply` does, or
// the journal cannot be read.
Result<Replay> replay_journal(Environment& env, CacheDevices& devices, const Superblock& superblock,
                              const std::function<Status(const JournalRecord&)>& apply);

}  // namespace bcache
