// What a journaled backing's header means for the cache that it is offered to. The first row that
// applies decides:
//
//   header                                  cache                  outcome
//   -------------------------------------   --------------------   -------------------------------
//   as this cache left it                   any                    all goes on
//   of this disk, and another cache's       dirty, and force-run   as if the cache were clean
//   any other, or none                      dirty                  refused
//   none                                    clean                  first use, if the end is blank
//   not behind                              clean                  handed over
//   behind, and this cache's                emptied by a rescue    handed over
//   behind                                  clean, and force-run   taken over
//   behind                                  clean                  refused
//
// Only in the first row is anything that is cached believed.
#pragma once

#include "engine/base/advice.h"
#include "engine/epochs/journaled_backing.h"

namespace bcache {

enum class Standing { kOurs, kFirstUse, kHandedOver, kTakenOver };

struct Claimant {
  Uuid cache;
  const VolumeRecord* record = nullptr;
  bool cache_was_emptied = false;  // After its dirty data had been written out.
  bool force_run = false;
  bool is_read_only = false;  // It only looks, and so gives nothing up.
  Subject subject;            // For advice; needed only with a record.
};

// Whether another cache, or a copy of this one, has claimed the claimant's disk.
bool has_had_another_owner(const std::optional<JournalHeader>& header, const Claimant& claimant);

// ESTALE to refuse. Otherwise `backing` has been made ready to be served. Only reads.
Result<Standing> find_standing(Runtime& runtime, JournaledBacking& backing,
                               const Claimant& claimant);

// What the volume's record should have from now on.
EpochState resume_epochs(const JournaledBacking& backing, Standing standing,
                         const Claimant& claimant);

// For the log.
std::string describe_takeover(Runtime& runtime, const JournalHeader& header);

}  // namespace bcache
