// Blocks of one size, which need not begin at sector 0.
#pragma once

#include "engine/base/units.h"

namespace bcache {

struct Grid {
  Sector unit;
  Sector phase;  // How far into a block sector 0 lies.

  // The start of the block that holds `position`; 0 for the first.
  constexpr Sector round_down(Sector position) const {
    return position - std::min(position, (position + phase) % unit);
  }
  constexpr Sector round_up(Sector position) const {
    return (position + phase).round_up(unit) - phase;
  }
  constexpr SectorRange widen(SectorRange range) const {
    return {round_down(range.begin), round_up(range.end)};
  }
};

}  // namespace bcache
