// Holding what a crash has left to the promises. A broken one stops the process.
#pragma once

#include "tests/crash/harm.h"
#include "tests/crash/plan.h"
#include "tests/crash/tally.h"

namespace bcache::sim {

Crash draw_crash(Random& random);

// Recovers from `remains` in a Simulation of its own, and checks every byte: as it comes up, on
// the backing after a drain, and again with the cache emptied. It crashes there too, now and then.
void audit(Remains remains, const Plan& plan, uint64_t seed, Tally& tally);

// False if the server crashed meanwhile, or refused to start and `harm` allows that.
bool start_unless_harmed(Rig& rig, const Settings& settings, const Harm& harm);

// Until a cache device has given an error or wrong bytes, the engine must count none against it.
void require_no_blame(Rig& rig);

}  // namespace bcache::sim
