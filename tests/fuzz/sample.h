#pragma once

#include "tests/crash/rig.h"

namespace bcache::sim {

// A small cache whose server was killed: several leaves, every kind of key, a pin, unflushed
// writes to the backing, and journal entries to replay.
const Remains& sample_cache();

}  // namespace bcache::sim
