// A trial runs one Plan: a server's lives under load, each ended by a stop, a kill or a power cut,
// with further cuts recovered on the side. A broken promise stops the process and names the seed.
#pragma once

#include "tests/crash/plan.h"

namespace bcache::sim {

// What trials have been through, to show that they reach what they are meant to.
struct Tally {
  uint64_t trials = 0;
  uint64_t cuts = 0;  // Recovered and checked.
  uint64_t cuts_in_recovery = 0;
  uint64_t retirements = 0;
  uint64_t checksum_errors = 0;
  uint64_t journal_wraps = 0;
  uint64_t generation_wraps = 0;
  Counters<CacheCounter>::Snapshot cache;
  Counters<VolumeCounter>::Snapshot volumes;
};

void run_trial(const Plan& plan, Tally& tally);

// Recovers from `remains` in a Simulation of its own, and checks every byte: as it comes up, on
// the backing after a drain, and again with the cache emptied. It crashes there too, now and then.
void audit(Remains remains, const Plan& plan, uint64_t seed, Tally& tally);

// `full` scaled by BCACHE_TEST_SCALE, which is in percent.
uint64_t scaled(uint64_t full);

// Runs the plans of seeds from `first_seed` on, until `done`. If BCACHE_SIM_SEED is set, runs that
// seed alone.
Tally run_trials(uint64_t first_seed, const std::function<Plan(uint64_t seed)>& plan_for,
                 const std::function<bool(const Tally&)>& done);

}  // namespace bcache::sim
