// The hit ratio by cache size, as a bar chart for `top`.
#pragma once

#include <string>

#include "engine/policy/size_forecast.h"

namespace bcache {

struct CurveView {
  ByteCount present_size;
  HitCurve hits = {};

  // Within that many columns and rows: with fewer sizes, with lower bars or none, or not at all.
  std::string draw(size_t columns, size_t rows) const;
};

}  // namespace bcache
