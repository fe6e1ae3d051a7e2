#include "engine/policy/history.h"

#include <bit>
#include <utility>

namespace bcache {
namespace {

constexpr ByteCount kSmallestBlock = 4_KiB;
constexpr unsigned kRegionShift = 5;  // Of blocks.
constexpr uint64_t kBlocksPerRegion = 1 << kRegionShift;
// The regions cover this many cachefuls, since most of them are only partly used.
constexpr uint64_t kCachefulsCovered = 8;
// A read is recent until one or two of these parts of a cacheful have been read or written.
constexpr uint64_t kPeriodsPerCacheful = 64;

uint64_t hash_of(uint64_t region) {
  const uint64_t hash = region * 0x9e3779b97f4a7c15;
  return (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
}

uint32_t region_tag(uint64_t hash) { return std::max(static_cast<uint32_t>(hash >> 44), 1U); }
size_t set_of(uint64_t hash, size_t sets) { return (hash >> 12 & UINT32_MAX) * sets >> 32; }

}  // namespace

History::History(ByteCount capacity, ByteCount memory)
    : capacity_(capacity),
      period_length_(std::max(to_sectors(capacity) / kPeriodsPerCacheful, Sector(1))) {
  const uint64_t regions_per_set = Set().size();
  const ByteCount covered_by_a_set = kSmallestBlock * kBlocksPerRegion * regions_per_set;
  const uint64_t wanted = capacity * kCachefulsCovered / covered_by_a_set + 1;
  sets_.resize(std::clamp<uint64_t>(memory.value / sizeof(Set), 1, wanted));
  // Short of memory, it first covers less, and only then gets coarser.
  const uint64_t coarsening = std::bit_ceil(capacity * 2 / (covered_by_a_set * sets_.size()));
  block_shift_ =
      static_cast<unsigned>(std::countr_zero(to_sectors(kSmallestBlock * coarsening).value));
}

// Gives `visit` each region's number, the blocks of it that `range` touches, and that part of
// `range`.
template <typename Visit>
void History::for_each_region(SectorRange range, const Visit& visit) const {
  const unsigned shift = block_shift_ + kRegionShift;
  while (!range.empty()) {
    const uint64_t number = range.begin.value >> shift;
    const Sector last =
        std::min(range.end - Sector(1), Sector(range.begin.value | ~(~0ULL << shift)));
    const auto index_of = [&](Sector at) { return (at.value >> block_shift_) % kBlocksPerRegion; };
    const auto blocks =
        static_cast<Blocks>((2ULL << index_of(last)) - (1ULL << index_of(range.begin)));
    visit(number, blocks, SectorRange{range.begin, last + Sector(1)});
    range.begin = last + Sector(1);
  }
}

const History::Region* History::find(uint64_t number) const {
  const uint64_t hash = hash_of(number);
  for (const Region& region : sets_[set_of(hash, sets_.size())]) {
    if (region.tag == region_tag(hash)) return &region;
  }
  return nullptr;
}

History::Region& History::touch(uint64_t number, Blocks known_if_new) {
  const uint64_t hash = hash_of(number);
  Set& set = sets_[set_of(hash, sets_.size())];
  auto* region =
      std::ranges::find_if(set, [&](Region& held) { return held.tag == region_tag(hash); });
  if (region == set.end()) {
    region = std::ranges::max_element(set, {}, [&](const Region& held) {
      return held.tag == 0 ? UINT32_MAX : periods_since(held);
    });
    *region = {.known = known_if_new};
    region->tag = region_tag(hash) % (1U << (32 - kPeriodBits));
  }
  if (recent_in(*region) == 0) {
    region->recent = 0;
    region->period = traffic_ / period_length_ % (1U << kPeriodBits);
  }
  return *region;
}

uint32_t History::periods_since(const Region& region) const {
  return (traffic_ / period_length_ - region.period) % (1U << kPeriodBits);
}

History::Blocks History::recent_in(const Region& region) const {
  return periods_since(region) <= 1 ? region.recent : 0;
}

Sector History::length_of(Blocks blocks, SectorRange limit) const {
  return std::min(Sector(static_cast<uint64_t>(std::popcount(blocks)) << block_shift_),
                  limit.length());
}

Sector History::note_hit(SectorRange range) {
  Sector turned_hot;
  for_each_region(range, [&](uint64_t number, Blocks blocks, SectorRange part) {
    // Data that is cached in a forgotten region was asked for long ago, or before a restart.
    Region& region = touch(number, ~Blocks{0});
    const Blocks repeated = blocks & region.known & ~region.recent;
    turned_hot += length_of(repeated & ~region.hot, part);
    region.hot |= repeated;
    region.known |= blocks;
    region.recent |= blocks;
  });
  traffic_ += range.length();
  return turned_hot;
}

void History::note_miss(SectorRange range) {
  for_each_region(range, [&](uint64_t number, Blocks blocks, SectorRange /*part*/) {
    Region& region = touch(number, 0);
    region.hot &= ~blocks;
    region.known |= blocks;
    region.recent |= blocks;
  });
  traffic_ += range.length();
}

void History::note_write(SectorRange range) {
  for_each_region(range, [&](uint64_t number, Blocks blocks, SectorRange /*part*/) {
    Region& region = touch(number, 0);
    region.hot &= ~blocks;
    region.known |= blocks;
  });
  traffic_ += range.length();
}

void History::note_guess(SectorRange range) {
  for_each_region(range.narrow_to(Sector(1ULL << block_shift_)),
                  [&](uint64_t number, Blocks blocks, SectorRange /*part*/) {
                    Region& region = touch(number, 0);
                    region.hot &= ~blocks;
                    region.known &= ~blocks;
                  });
}

Sector History::known_from_earlier(SectorRange range) const {
  Sector total;
  for_each_region(range, [&](uint64_t number, Blocks blocks, SectorRange part) {
    if (const Region* region = find(number))
      total += length_of(blocks & region->known & ~recent_in(*region), part);
  });
  return total;
}

Sector History::recent(SectorRange range) const {
  Sector total;
  for_each_region(range, [&](uint64_t number, Blocks blocks, SectorRange part) {
    if (const Region* region = find(number)) total += length_of(blocks & recent_in(*region), part);
  });
  return total;
}

std::vector<SectorRange> History::take_hot(SectorRange range) {
  const Sector block(1ULL << block_shift_);
  std::vector<SectorRange> parts;
  for_each_region(range, [&](uint64_t number, Blocks blocks, SectorRange part) {
    auto* region = const_cast<Region*>(find(number));
    if (region == nullptr) return;
    const Sector first = part.begin.round_down(block * kBlocksPerRegion);
    for (Blocks left = blocks & region->hot; left != 0; left &= left - 1) {
      const auto index = static_cast<unsigned>(std::countr_zero(left));
      const SectorRange whole = SectorRange::at(first + block * index, block);
      const SectorRange hot = whole.intersect(part);
      // Several extents may share a block. They come in order, so the last of them takes its heat.
      if (hot.end == whole.end) region->hot &= ~(Blocks{1} << index);
      if (parts.empty() || parts.back().end != hot.begin) parts.push_back(hot);
      parts.back().end = hot.end;
    }
  });
  return parts;
}

}  // namespace bcache
