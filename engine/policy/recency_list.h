// Sectors in the order of their last use, able to say how far down the list a sector was.
//
// Each use takes the next slot of a log, and a tree of counts says how many later slots are still
// current. Nothing is removed from the log or its hash table until it is full and is rebuilt.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

// Not thread-safe.
class RecencyList {
 public:
  // A `rebuild` must keep no more than this.
  static constexpr size_t kMostKept = 32768;

  // A sector that has only been streamed is a *guest*. It is behind every sector used since, but
  // only other guests are behind it, so a backup does not push the working set down the list.
  enum class Use { kCached, kStreamed };

  // Moves the sector to the front, and returns how many were ahead of it. Nothing if it was not in
  // the list, or if this is a guest's first cached use. The list must not be full.
  std::optional<uint32_t> touch(Sector sector, Use use);
  void forget(Sector sector);
  void forget_if(const std::function<bool(Sector sector)>& is_unwanted);

  // Without the guests.
  uint32_t length() const { return residents_.count_after(0); }
  bool is_full() const { return next_ == log_.size(); }
  // Forgets the sectors that have at least `depth` ahead of them, and returns how many remain.
  size_t cut_at(uint64_t depth);
  // Makes room for about as many uses as there are sectors, or more.
  void rebuild();
  ByteCount memory() const;

 private:
  // A set of slots that can count its members: a bitmap, with a Fenwick tree over its words.
  class SlotSet {
   public:
    explicit SlotSet(size_t slots = 0) : words_(slots / 64 + 1), later_(words_.size() + 1) {}
    bool contains(size_t slot) const { return (words_[slot / 64] >> slot % 64 & 1) != 0; }
    void set(size_t slot, bool is_member);
    uint32_t count_after(size_t slot) const;
    size_t bytes() const { return words_.size() * (sizeof(uint64_t) + sizeof(uint32_t)); }

   private:
    std::vector<uint64_t> words_;
    std::vector<uint32_t> later_;
  };

  uint16_t& slot_of(Sector sector);
  void vacate(size_t slot);
  void append(Sector sector, bool is_guest, uint16_t& slot);

  std::vector<Sector> log_ = {Sector()};  // Slot 0 stands for none.
  size_t next_ = 1;
  std::vector<uint16_t> table_ = {0};  // Each sector's latest slot, by linear probing.
  SlotSet residents_;
  SlotSet guests_;
};

}  // namespace bcache
