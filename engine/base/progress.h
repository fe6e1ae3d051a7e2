#pragma once

#include <functional>

#include "engine/base/units.h"

namespace bcache {

// Called now and then by a long operation, on the caller's thread and under no lock. Returning
// false ends the operation with ECANCELED; what it has done stays done. May be empty.
using Progress = std::function<bool(ByteCount done, ByteCount total)>;

}  // namespace bcache
