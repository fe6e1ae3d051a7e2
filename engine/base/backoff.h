#pragma once

#include <algorithm>

#include "engine/base/units.h"

namespace bcache {

// The pause before the next try, after so many failures in a row: none, then 50 ms, doubling.
inline Duration backoff(uint32_t failures, Duration longest) {
  constexpr Duration kShortest = std::chrono::milliseconds(50);
  constexpr uint32_t kMostDoublings = 16;
  if (failures == 0) return {};
  return std::min(kShortest * (int64_t{1} << std::min(failures - 1, kMostDoublings)), longest);
}

}  // namespace bcache
