// Which page of the hot cache has a chunk.
//
// A hash table with linear probing, so that a lookup costs one cache miss where a table of linked
// nodes costs three. Every read hit pays for one.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace bcache {

class PageIndex {
 public:
  struct Entry {
    uint64_t key = 0;  // 0 for an empty place.
    uint32_t checksum = 0;
    uint32_t page : 31 = 0;
    uint32_t referenced : 1 = 0;
  };

  // Its high bits are the best mixed.
  static uint64_t hash(uint64_t key) { return (key ^ key >> 32) * 0x9e3779b97f4a7c15; }

  // Sizes the table for that many keys, and no fewer than it has. Nothing else allocates.
  void fit(size_t keys);
  // Null if the key is absent. Good until the next change.
  Entry* find(uint64_t key);
  // The key must be absent, and not 0, and there must be room.
  void insert(const Entry& entry);
  // The key must be present.
  void erase(uint64_t key);

 private:
  size_t home_of(uint64_t key) const;
  size_t place_of(uint64_t key) const;
  size_t after(size_t place) const { return (place + 1) & (entries_.size() - 1); }
  void rebuild(size_t places);

  std::vector<Entry> entries_ = std::vector<Entry>(16);  // A power of two, and never full.
};

}  // namespace bcache
