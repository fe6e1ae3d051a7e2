// A trial runs one Plan: a server's lives under load, each ended by a stop, a kill or a power cut,
// with further cuts recovered on the side. A broken promise stops the process and names the seed.
#pragma once

#include "tests/crash/audit.h"

namespace bcache::sim {

void run_trial(const Plan& plan, Tally& tally);

// `full` scaled by BCACHE_TEST_SCALE, which is in percent.
uint64_t scaled(uint64_t full);

// Runs the plans of seeds from `first_seed` on, until `done`. If BCACHE_SIM_SEED is set, runs that
// seed alone.
Tally run_trials(uint64_t first_seed, const std::function<Plan(uint64_t seed)>& plan_for,
                 const std::function<bool(const Tally&)>& done);

}  // namespace bcache::sim
