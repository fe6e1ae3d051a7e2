// How the simulator divides a volume, and what it writes there.
//
// A cell is a sector, or one of the odd-sized parts that some sectors are cut into. Requests
// cover whole cells, and a cell's bytes tell which write made them and for which place.
#pragma once

#include <optional>
#include <vector>

#include "engine/base/bytes.h"

namespace bcache::sim {

using CellRange = Range<size_t>;

// The number of a write. That of zeroes is 0.
using Value = uint32_t;
inline constexpr Value kZeroes = 0;

class Cells {
 public:
  static constexpr ByteCount kSmallest = 8_B;

  // A last part of a sector in `size` is no smaller than kSmallest.
  Cells(ByteCount size, uint64_t seed);

  CellRange all() const { return {0, bounds_.size() - 1}; }
  ByteRange bytes(CellRange cells) const { return {bounds_[cells.begin], bounds_[cells.end]}; }
  ByteRange bytes(size_t cell) const { return bytes({cell, cell + 1}); }
  // Those that `range` touches.
  CellRange covering(ByteRange range) const;

  ByteVector encode(Value value, CellRange cells) const;
  // Nothing for bytes that no write put in this cell.
  std::optional<Value> decode(size_t cell, ConstBytes content) const;

 private:
  ConstBytes filler(Value value, size_t cell) const;

  uint64_t salt_;
  std::vector<ByteCount> bounds_;
};

}  // namespace bcache::sim
