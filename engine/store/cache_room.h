#pragma once

#include "engine/store/store.h"

namespace bcache {

// The cache's size and use, as the miss curve needs them. Takes the metadata lock.
CacheRoom survey_room(Store& store);

}  // namespace bcache
