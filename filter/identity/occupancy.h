// Keeping this host's servers off each other's backings.
//
// The backings themselves are not locked: most are no files, and qemu and the plugins lock those
// that are in ways of their own. Each place has ranges of an empty file in the state directory
// instead, so the kernel frees them however a server ends.
#pragma once

#include <set>

#include "engine/base/sync.h"
#include "engine/identity/place.h"
#include "engine/io/file.h"

namespace bcache {

// Thread-safe. Until it is open, nobody is ever in the way.
class Occupancy {
 public:
  // One volume's occupation, until destroyed. Thread-safe.
  class Seat {
   public:
    Seat(Occupancy& occupancy, std::vector<Place> places)
        : occupancy_(occupancy), places_(std::move(places)) {}
    Seat(const Seat&) = delete;
    Seat& operator=(const Seat&) = delete;
    ~Seat();

    // Adds to what it has. EBUSY if another server is in the way.
    Status take(Occupation occupation);
    // The same answer, but takes nothing.
    Status check(Occupation occupation) const;

   private:
    Occupancy& occupancy_;
    const std::vector<Place> places_;
    bool is_seated_ = false;  // Under the occupancy's mutex.
  };

  // Before privileges are dropped.
  Status open(const std::string& state_directory);

 private:
  FileDescriptor file_;
  // All of a process's locks have one owner, so the kernel cannot keep its volumes apart.
  Mutex mutex_;
  std::set<std::pair<uint64_t, uint64_t>> seated_;
};

}  // namespace bcache
