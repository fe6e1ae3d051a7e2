// Two hosts, each with a cache of its own, that hand one journaled disk to and fro under a guest.
#pragma once

#include "tests/crash/tally.h"
#include "tests/support/simulation.h"

namespace bcache::sim {

// Either host may be killed or lose power at any change to a device. The guest must always read
// its last flushed write, and get no error from a host that is up. A broken promise stops the
// process.
void migrate_to_and_fro(Simulation& simulation, Migrations& tally);

}  // namespace bcache::sim
