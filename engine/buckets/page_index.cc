#include "engine/buckets/page_index.h"

#include <bit>
#include <utility>

namespace bcache {

size_t PageIndex::home_of(uint64_t key) const {
  return hash(key) >> (64 - std::countr_zero(entries_.size()));
}

// Where the key is, or else where it would go.
size_t PageIndex::place_of(uint64_t key) const {
  size_t place = home_of(key);
  while (entries_[place].key != key && entries_[place].key != 0) place = after(place);
  return place;
}

PageIndex::Entry* PageIndex::find(uint64_t key) {
  Entry& entry = entries_[place_of(key)];
  return entry.key != 0 ? &entry : nullptr;
}

void PageIndex::fit(size_t keys) {
  const size_t places = std::bit_ceil(keys * 3 / 2 + 2);
  if (places > entries_.size() || places < entries_.size() / 4) rebuild(places);
}

void PageIndex::insert(const Entry& entry) { entries_[place_of(entry.key)] = entry; }

void PageIndex::erase(uint64_t key) {
  const size_t mask = entries_.size() - 1;
  size_t hole = place_of(key);
  // An entry moves back into the hole if its search passes through there.
  for (size_t next = after(hole); entries_[next].key != 0; next = after(next)) {
    if (((next - home_of(entries_[next].key)) & mask) < ((next - hole) & mask)) continue;
    entries_[std::exchange(hole, next)] = entries_[next];
  }
  entries_[hole] = {};
}

void PageIndex::rebuild(size_t places) {
  for (const Entry& entry : std::exchange(entries_, std::vector<Entry>(places))) {
    if (entry.key != 0) entries_[place_of(entry.key)] = entry;
  }
}

}  // namespace bcache
