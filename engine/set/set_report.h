// Gathering a cache set's state and statistics.
#pragma once

#include "engine/set/volume_catalog.h"

namespace bcache {

CacheReport report_cache(Recovery& recovery, VolumeCatalog& catalog, VolumeRoster& roster);

}  // namespace bcache
