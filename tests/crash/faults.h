#pragma once

#include "tests/crash/plan.h"

namespace bcache::sim {

// Has the rig's present devices misbehave as `plan` says, until `mend_caches` or a crash.
void inject_faults(Rig& rig, const Plan& plan);
void mend_caches(Rig& rig);

}  // namespace bcache::sim
