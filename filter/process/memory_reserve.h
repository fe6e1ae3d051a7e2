// Memory that is set aside so that work which has begun can end.
//
// When an allocation fails, the reserve is freed and it is tried again; after that, it waits a
// little for other threads to free some. New requests are refused until the reserve is back. So
// running out of memory gives clients ENOMEM before anything is changed, and hardly ever an
// exception half way.
#pragma once

namespace bcache {

// Thread-safe. One at a time, since it takes the process's new-handler.
class MemoryReserve {
 public:
  MemoryReserve();
  MemoryReserve(const MemoryReserve&) = delete;
  MemoryReserve& operator=(const MemoryReserve&) = delete;
  ~MemoryReserve();

  // Sets it aside again if it has been used. Cheap if it has not.
  static bool replenish();
};

}  // namespace bcache
