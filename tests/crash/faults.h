#pragma once

#include "tests/crash/plan.h"

namespace bcache::sim {

// Has the rig's present devices misbehave as `plan` says, until a crash.
void inject_faults(Rig& rig, const Plan& plan);

}  // namespace bcache::sim
