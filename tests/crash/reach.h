#pragma once

#include "tests/crash/rig.h"
#include "tests/crash/tally.h"

namespace bcache::sim {

// Adds what the cache in `remains` shows of the life that has just ended.
void count_reach(const Remains& remains, Reach& reach);

}  // namespace bcache::sim
