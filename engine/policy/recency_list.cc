#include "engine/policy/recency_list.h"

#include <bit>
#include <utility>

#include "engine/base/result.h"

namespace bcache {
namespace {

constexpr size_t kFewestSlots = 256;

}  // namespace

// The tree runs backwards: `later_[i]` counts the words from `i` on, as many as its lowest bit.
void RecencyList::SlotSet::set(size_t slot, bool is_member) {
  if (contains(slot) == is_member) return;
  words_[slot / 64] ^= uint64_t{1} << slot % 64;
  for (size_t i = slot / 64; i != 0; i &= i - 1) later_[i] += is_member ? 1U : -1U;
}

uint32_t RecencyList::SlotSet::count_after(size_t slot) const {
  auto count = static_cast<uint32_t>(std::popcount(words_[slot / 64] >> slot % 64 >> 1));
  for (size_t i = slot / 64 + 1; i < later_.size(); i += i & -i) count += later_[i];
  return count;
}

uint16_t& RecencyList::slot_of(Sector sector) {
  const uint64_t hash = (sector.value ^ sector.value >> 29) * 0xbf58476d1ce4e5b9;
  for (size_t probe = hash >> 40;; ++probe) {
    uint16_t& slot = table_[probe & (table_.size() - 1)];
    if (slot == 0 || log_[slot] == sector) return slot;
  }
}

void RecencyList::vacate(size_t slot) {
  residents_.set(slot, false);
  guests_.set(slot, false);
}

void RecencyList::append(Sector sector, bool is_guest, uint16_t& slot) {
  INVARIANT(!is_full());
  slot = static_cast<uint16_t>(next_++);
  log_[slot] = sector;
  (is_guest ? guests_ : residents_).set(slot, true);
}

std::optional<uint32_t> RecencyList::touch(Sector sector, Use use) {
  uint16_t& slot = slot_of(sector);
  const bool was_resident = residents_.contains(slot);
  std::optional<uint32_t> ahead;
  if (was_resident) {
    ahead = residents_.count_after(slot);
  } else if (use == Use::kStreamed && guests_.contains(slot)) {
    ahead = residents_.count_after(slot) + guests_.count_after(slot);
  }
  vacate(slot);
  append(sector, use == Use::kStreamed && !was_resident, slot);
  return ahead;
}

void RecencyList::forget(Sector sector) { vacate(slot_of(sector)); }

void RecencyList::forget_if(const std::function<bool(Sector sector)>& is_unwanted) {
  for (size_t slot = 1; slot < next_; ++slot) {
    if (is_unwanted(log_[slot])) vacate(slot);
  }
}

size_t RecencyList::cut_at(uint64_t depth) {
  size_t residents = 0;
  size_t guests = 0;
  for (size_t slot = next_ - 1; slot != 0; --slot) {
    if (residents_.contains(slot) && residents < depth) {
      ++residents;
    } else if (guests_.contains(slot) && residents + guests < depth) {
      ++guests;
    } else {
      vacate(slot);
    }
  }
  return residents + guests;
}

void RecencyList::rebuild() {
  const size_t kept = residents_.count_after(0) + guests_.count_after(0);
  INVARIANT(kept <= kMostKept);
  const size_t slots = std::max({std::bit_ceil(kept * 2), kFewestSlots, log_.size()});
  // Allocations come first, so that if one fails the list is as it was.
  SlotSet residents(slots);
  SlotSet guests(slots);
  log_.reserve(slots);
  table_.reserve(slots * 2);

  log_.resize(slots);
  table_.assign(slots * 2, 0);
  std::swap(residents, residents_);
  std::swap(guests, guests_);
  const size_t end = std::exchange(next_, 1);
  for (size_t slot = 1; slot < end; ++slot) {
    if (!residents.contains(slot) && !guests.contains(slot)) continue;
    append(log_[slot], guests.contains(slot), slot_of(log_[slot]));
  }
}

ByteCount RecencyList::memory() const {
  return ByteCount(log_.capacity() * sizeof(Sector) + table_.capacity() * sizeof(uint16_t) +
                   residents_.bytes() + guests_.bytes());
}

}  // namespace bcache
