// Ordering operations whose ranges overlap.
//
// A lock excludes overlapping locks, in order of arrival. A watch holds nobody up: slow work that
// would only be wasted by an overlapping change, such as a fill, takes one, and at its end learns
// whether a lock has overlapped it.
#pragma once

#include <list>
#include <optional>
#include <utility>

#include "engine/base/runtime.h"
#include "engine/base/sync.h"

namespace bcache {

// Thread-safe. A thread takes one lock of a table at a time.
class RangeLocks {
  struct Entry {
    SectorRange range;
    bool disturbed = false;
    bool is_secured = false;
    uint64_t number = 0;  // Of a lock, in order of arrival.
  };
  using List = std::list<Entry>;

 public:
  // A lock or a watch, until destroyed.
  class Claim {
   public:
    Claim(Claim&& other) noexcept
        : table_(std::exchange(other.table_, nullptr)),
          entry_(other.entry_),
          is_lock_(other.is_lock_) {}
    Claim& operator=(Claim&&) = delete;
    ~Claim();

    // Turns a lock into a watch, with no moment in between.
    void relax();
    // Turns a watch into a lock, unless a lock has overlapped it or is waiting to. Such locks
    // change nothing that a watch cares about, so they count only against those of `lock`.
    bool secure();

   private:
    friend class RangeLocks;
    Claim(RangeLocks& table, List::iterator entry, bool is_lock)
        : table_(&table), entry_(entry), is_lock_(is_lock) {}

    RangeLocks* table_;
    List::iterator entry_;
    bool is_lock_;
  };

  [[nodiscard]] Claim lock(SectorRange range);
  // Nothing if that takes longer than `patience`.
  [[nodiscard]] std::optional<Claim> try_lock(SectorRange range, Runtime& runtime,
                                              Duration patience);
  [[nodiscard]] Claim watch(SectorRange range);

  // The second waits for the locks that had been asked for at the first. It holds nobody up.
  uint64_t newest();
  void await_through(uint64_t newest);

 private:
  bool overlaps_lock_before(List::const_iterator limit, SectorRange range) const;
  bool overlaps_a_change(SectorRange range) const;

  Mutex mutex_;
  Condition released_;
  List locks_;  // Held and awaited, oldest first.
  List watches_;
  uint64_t newest_ = 0;
};

}  // namespace bcache
