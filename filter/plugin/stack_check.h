// Which plugins and filters a cache may be put over.
#pragma once

#include "engine/store/report.h"
#include "filter/parameters.h"

namespace bcache {

// Refuses a plugin or a filter below that is not known to be safe there, and says what to do.
Status check_stack(const Parameters& given);

// Whether a stack that is refused may all the same drain this cache: the dirty data was written
// through it, and it will not lose that.
bool may_drain_through(const Parameters& given, const CacheReport& cache);

// Parameters for the filters below that make such a drain safe.
std::vector<Parameter> remedies_for_stack(const Parameters& given);

// Above this filter, nbdkit's cache filter takes our cache= and ends the start before we see any
// parameter. So this goes by the command line, and is for when we are loaded.
Status check_cache_filter(const PluginProfile& profile);

// Refuses a filter above the cache that has any of `traits`, or may have. `harm` ends the sentence.
Status check_filters_above(const Parameters& given, unsigned traits, std::string_view harm);

}  // namespace bcache
