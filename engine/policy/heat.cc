#include "engine/policy/heat.h"

#include <array>
#include <bit>

namespace bcache {
namespace {

constexpr ByteCount kSmallestGranule = 16_KiB;
constexpr ByteCount kMemoryPerGranule = 8_B;
constexpr size_t kRows = 4;
constexpr size_t kWordsPerLine = 8;
constexpr uint64_t kHalvingMask = 0x7777777777777777;

struct Place {
  size_t word;
  unsigned shift;
};

// A granule's counters share a cache line.
std::array<Place, kRows> places_of(uint64_t granule, size_t words) {
  uint64_t hash = granule * 0x9e3779b97f4a7c15;
  hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
  hash ^= hash >> 32;
  const size_t line = (hash >> 20) * kWordsPerLine & (words - 1);
  std::array<Place, kRows> places{};
  for (size_t row = 0; row < kRows; ++row, hash >>= 5) {
    places[row] = {line + row * 2 + (hash & 1), static_cast<unsigned>(hash >> 1 & 15) * 4};
  }
  return places;
}

size_t words_for(ByteCount capacity, ByteCount memory) {
  const ByteCount wanted(std::bit_ceil((kMemoryPerGranule * (capacity / kSmallestGranule)).value));
  const ByteCount size = std::min(wanted, ByteCount(std::bit_floor(memory.value)));
  return std::max<size_t>(size.value / sizeof(uint64_t), kWordsPerLine);
}

}  // namespace

HeatMap::HeatMap(ByteCount capacity, ByteCount memory_limit)
    : capacity_(capacity), words_(words_for(capacity, memory_limit)) {
  const uint64_t granules = memory() / kMemoryPerGranule;
  granule_ = to_sectors(
      std::max(kSmallestGranule, ByteCount(std::bit_floor((capacity / granules).value))));
}

unsigned HeatMap::count(uint64_t granule) const {
  unsigned least = kHottest;
  for (const Place& place : places_of(granule, words_.size())) {
    const uint64_t word = words_[place.word].load(std::memory_order_relaxed);
    least = std::min(least, static_cast<unsigned>(word >> place.shift & kHottest));
  }
  return least;
}

// Only the counters that decide the estimate change, which keeps collisions from adding up.
void HeatMap::change(uint64_t granule, unsigned from, unsigned to) {
  for (const Place& place : places_of(granule, words_.size())) {
    const uint64_t word = words_[place.word].load(std::memory_order_relaxed);
    if ((word >> place.shift & kHottest) != from) continue;
    words_[place.word].store(word ^ uint64_t{from ^ to} << place.shift, std::memory_order_relaxed);
  }
}

// A granule is charged to the extent that has its middle, so that it is charged once.
void HeatMap::spend(SectorRange range) {
  for (uint64_t granule = (range.begin + granule_ / 2 - Sector(1)) / granule_;
       granule_ * granule + granule_ / 2 < range.end; ++granule) {
    const unsigned heat = count(granule);
    change(granule, heat, heat / 2);
  }
}

void HeatMap::record(SectorRange range, bool continues) {
  if (continues) range.begin = range.begin.round_up(granule_);
  for (uint64_t granule = range.begin / granule_; granule_ * granule < range.end; ++granule) {
    if (const unsigned heat = count(granule); heat < kHottest) change(granule, heat, heat + 1);
  }
}

// The mean, so that a long extent is not kept for one hot corner.
unsigned HeatMap::heat(SectorRange range) const {
  uint64_t sum = 0;
  for (Sector at = range.begin.round_down(granule_); at < range.end; at += granule_) {
    sum += count(at / granule_) * range.intersect(SectorRange::at(at, granule_)).length().value;
  }
  return static_cast<unsigned>((sum + range.length().value / 2) / range.length().value);
}

void HeatMap::cool(ByteCount turned_over) {
  // A slice at a time, so that no caller pays for all of it.
  const uint64_t per_word = std::max<uint64_t>(capacity_.value * 4 / words_.size(), 1);
  const uint64_t before = turned_over_.fetch_add(turned_over.value, std::memory_order_relaxed);
  for (uint64_t turn = before / per_word; turn < (before + turned_over.value) / per_word; ++turn) {
    std::atomic<uint64_t>& word = words_[turn & (words_.size() - 1)];
    word.store(word.load(std::memory_order_relaxed) >> 1 & kHalvingMask, std::memory_order_relaxed);
  }
}

}  // namespace bcache
