// Verifying a cache that no server holds, and repairing it.
#pragma once

#include "engine/offline/survey.h"

namespace bcache {

struct CheckOptions {
  bool repair = false;
  bool force = false;  // Repair even if that gives up dirty data.
  Progress progress;
};

struct CheckReport {
  static constexpr size_t kMostListed = 200;

  std::vector<std::string> problems;  // The first kMostListed.
  uint64_t problem_count = 0;
  std::vector<LostRange> lost;
  // Dirty data is or may be gone: what `lost` lists, or writes of which no trace is left.
  bool loses_dirty_data = false;
  // With `repair`: false if there was nothing to do, or it would have taken `force`.
  bool repaired = false;

  uint64_t nodes = 0;
  uint64_t extents = 0;
  ByteCount data_read;
};

// Goes through every copy of the superblocks, the journal, the nodes and the data, and counts the
// buckets' and volumes' sectors afresh. Writes nothing unless it repairs. Lost ranges then read as
// the backing has them. A repair that is interrupted must be run again.
Result<CheckReport> check_cache(Runtime& runtime, NoteStore& notes,
                                const std::vector<Device*>& devices,
                                const CheckOptions& options = {});

}  // namespace bcache
