#pragma once

#include "tests/crash/excuses.h"

namespace bcache::sim {

// How many of a server's lives have come to each state that a tiny cache with one kind of fault
// never does.
struct Reach {
  uint64_t mixed_faults = 0;    // The cache and a backing have both misbehaved.
  uint64_t other_disks = 0;     // Lives in which one answered in a backing's place.
  uint64_t offline_writes = 0;  // Lives that took dirty data before they reached the backing.
  uint64_t fillings = 0;        // Lives by whose end the filling had run out of room.
  uint64_t snapshot_reads = 0;  // That found what the volume no longer had.
  uint64_t grown_disks = 0;
  uint64_t interior_splits = 0;
  uint64_t later_segments = 0;  // Data beyond the first segment of a bucket.
  uint64_t later_pages = 0;     // Data in a bucket beyond the first page of the table.
  uint64_t several_open_buckets = 0;
};

// How the slips of slips.h have ended.
struct Slips {
  uint64_t swaps_refused = 0;
  uint64_t swaps_served = 0;  // By a cache with nothing dirty.
  uint64_t new_caches_refused = 0;
  uint64_t restores_refused = 0;
  uint64_t edits_served = 0;
  uint64_t returns_refused = 0;
};

// What has come of the takeovers of takeover.h.
struct Takeovers {
  uint64_t count = 0;
  uint64_t behind = 0;
  uint64_t replays = 0;  // Of an epoch that was sealed.
  uint64_t cuts = 0;     // During one of them.
  uint64_t old_caches_refused = 0;
  uint64_t old_caches_served = 0;
};

// What has come of the migrations of migration.h.
struct Migrations {
  uint64_t count = 0;
  uint64_t cancelled = 0;
  uint64_t cuts_of_source = 0;
  uint64_t cuts_of_destination = 0;
  uint64_t crossed_claims = 0;
  Duration longest_stall{};  // Of the first write on a destination.
};

// What trials have been through, to show that they reach what they are meant to.
struct Tally {
  uint64_t trials = 0;
  uint64_t cuts = 0;  // Recovered and checked.
  uint64_t cuts_in_recovery = 0;
  uint64_t cuts_after_corruption = 0;
  uint64_t losses = 0;  // Flushes of a backing that dropped an answered write.
  uint64_t checksum_errors = 0;
  uint64_t journal_wraps = 0;
  uint64_t generation_wraps = 0;
  Excuses excuses;
  Reach reach;
  Slips slips;
  Takeovers takeovers;
  Counters<CacheCounter>::Snapshot cache;
  Counters<VolumeCounter>::Snapshot volumes;
};

}  // namespace bcache::sim
