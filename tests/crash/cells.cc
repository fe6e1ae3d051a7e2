#include "tests/crash/cells.h"

#include "tests/support/random.h"

namespace bcache::sim {
namespace {

constexpr uint64_t kCutSectorOdds = 16;
constexpr uint64_t kFillerPositions = 32749;  // A prime, and small enough to stay in the CPU cache.

}  // namespace

Cells::Cells(ByteCount size, uint64_t seed) : salt_(seed % kFillerPositions) {
  Random random(seed);
  for (ByteCount sector; sector < size; sector += kSectorSize) {
    bounds_.push_back(sector);
    if (sector + kSectorSize > size || !random.one_in(kCutSectorOdds)) continue;
    const ByteCount half = kSectorSize / 2;
    bounds_.push_back(sector + kSmallest + random.below(half - kSmallest * 2));
    bounds_.push_back(sector + half + random.below(half - kSmallest));
  }
  bounds_.push_back(size);
}

CellRange Cells::covering(ByteRange range) const {
  return {
      static_cast<size_t>(std::ranges::upper_bound(bounds_, range.begin) - bounds_.begin() - 1),
      static_cast<size_t>(std::ranges::lower_bound(bounds_, std::min(range.end, bounds_.back())) -
                          bounds_.begin())};
}

ConstBytes Cells::filler(Value value, size_t cell) const {
  static const ByteVector noise = Random(1).bytes(ByteCount(kFillerPositions) + kSectorSize);
  const ByteCount position((salt_ + uint64_t{value} * 7919 + cell) % kFillerPositions);
  return slice(ConstBytes(noise), position, bytes(cell).length() - ByteCount(sizeof value));
}

ByteVector Cells::encode(Value value, CellRange cells) const {
  const ByteRange whole = bytes(cells);
  ByteVector content(whole.length().value);
  for (size_t cell = cells.begin; cell < cells.end; ++cell) {
    const Bytes part = slice(Bytes(content), whole, bytes(cell));
    std::memcpy(part.data(), &value, sizeof value);
    copy_bytes(part.subspan(sizeof value), filler(value, cell));
  }
  return content;
}

std::optional<Value> Cells::decode(size_t cell, ConstBytes content) const {
  Value value = kZeroes;
  std::memcpy(&value, content.data(), sizeof value);
  const ConstBytes rest = content.subspan(sizeof value);
  const bool intact = value == kZeroes
                          ? is_zero(rest)
                          : std::memcmp(rest.data(), filler(value, cell).data(), rest.size()) == 0;
  return intact ? std::optional(value) : std::nullopt;
}

}  // namespace bcache::sim
