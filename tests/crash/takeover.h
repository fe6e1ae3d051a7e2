// Losing a host whose backings are journaled.
#pragma once

#include "tests/crash/plan.h"
#include "tests/crash/tally.h"

namespace bcache::sim {

// Nothing while the backing is blank there.
std::optional<JournalHeader> header_of(const Remains& remains, size_t backing);

// Throws the caches and the notes away, and takes the backings over with a new cache, with further
// cuts during that. Each disk must then be from one moment, no earlier than its header said. Now
// and then the old cache comes back.
void take_over(const Remains& remains, const Plan& plan, uint64_t seed, Tally& tally);

}  // namespace bcache::sim
