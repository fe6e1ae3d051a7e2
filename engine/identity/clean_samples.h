// Comparing clean data with the backing. The index has the data's checksums, so nothing else of
// the cache is read, and damage to it cannot pass for a change of the backing.
#pragma once

#include "engine/identity/probes.h"
#include "engine/identity/verdict.h"
#include "engine/index/extent_map.h"

namespace bcache {

// Up to `count` chunks of the clean data in `range`, at random but spread over all of it, however
// little of the range that is. Any first few of them are spread too.
std::vector<Extent> choose_clean_samples(Runtime& runtime, ExtentMap& map, SectorRange range,
                                         size_t count);

// Adds to `testimony` what `probe` shows of the part of `clean` that it covers.
void compare_with_clean(const Extent& clean, uint32_t data_seed, const Probe& probe,
                        Testimony& testimony);

}  // namespace bcache
