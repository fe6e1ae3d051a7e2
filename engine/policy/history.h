// What clients have asked for, block by block, whether or not it is still cached.
//
// A block is *known* once it has been read or written, *recent* for a short while after a read,
// and *hot* once it has been a hit at a time when it was known but not recent. So reads in quick
// succession count as one, and the first read of a guess counts as the miss that it replaced.
//
// The table has a fixed size, and forgets the regions that were used longest ago.
#pragma once

#include <array>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

// The caller serialises all calls.
class History {
 public:
  // Sized for a cache of `capacity`. Blocks are 4 KiB, or larger where `memory` is too little.
  History(ByteCount capacity, ByteCount memory);

  // Returns how much of `range` this has turned hot.
  Sector note_hit(SectorRange range);
  void note_miss(SectorRange range);
  void note_write(SectorRange range);
  // For data that is fetched unasked. It is unknown again until it is read.
  void note_guess(SectorRange range);

  // How much of `range` is known but not recent, and how much is recent.
  Sector known_from_earlier(SectorRange range) const;
  Sector recent(SectorRange range) const;
  // The hot parts of `range`, in order. To be hot again, they must be read again.
  std::vector<SectorRange> take_hot(SectorRange range);

  ByteCount capacity() const { return capacity_; }
  ByteCount memory() const { return ByteCount(sets_.size() * sizeof(Set)); }

 private:
  using Blocks = uint32_t;  // A bit for each block of a region.
  static constexpr unsigned kPeriodBits = 12;
  struct Region {
    uint32_t tag : 32 - kPeriodBits = 0;  // Of its number's hash; 0 in an empty place.
    uint32_t period : kPeriodBits = 0;    // In which `recent` was last cleared.
    Blocks known = 0;
    Blocks recent = 0;
    Blocks hot = 0;
  };
  struct alignas(kCacheLine) Set : std::array<Region, kCacheLine / sizeof(Region)> {};

  template <typename Visit>
  void for_each_region(SectorRange range, const Visit& visit) const;
  const Region* find(uint64_t number) const;
  Region& touch(uint64_t number, Blocks known_if_new);
  uint32_t periods_since(const Region& region) const;
  Blocks recent_in(const Region& region) const;
  Sector length_of(Blocks blocks, SectorRange limit) const;

  ByteCount capacity_;
  std::vector<Set> sets_;
  unsigned block_shift_;  // Of sectors.
  Sector period_length_;
  Sector traffic_;  // All that has been read or written.
};

}  // namespace bcache
