// Operators' slips after a crash, for promise 9: another disk under the backing's name, a missing
// cache, a restored backup, an edited block, a failover, a restored cache. A broken promise stops
// the process.
#pragma once

#include "tests/crash/plan.h"
#include "tests/crash/tally.h"

namespace bcache::sim {

// Makes one of the slips, in a Simulation of its own. No write to the cache has been corrupted.
void make_slip(Remains remains, const Plan& plan, uint64_t seed, Tally& tally);

}  // namespace bcache::sim
