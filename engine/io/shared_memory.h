// Memory that outlasts a process, but not the boot.
#pragma once

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

// One process has it at a time.
class SharedMemory {
 public:
  virtual ~SharedMemory() = default;

  // It begins at the same place whatever its size, aligned as for a Device.
  virtual Bytes bytes() const = 0;
  // Within the capacity that it was created with. What it gains may hold anything.
  virtual Status resize(ByteCount size) = 0;
  virtual void remove() = 0;
};

// In /dev/shm, private to this user. Creating one also removes those that nobody holds and whose
// `cache` is gone, or is this path.
Result<std::unique_ptr<SharedMemory>> create_shared_memory(const std::string& name,
                                                           ByteCount capacity,
                                                           const std::string& cache);
// Null if there is none, or another process holds it.
Result<std::unique_ptr<SharedMemory>> find_shared_memory(const std::string& name);

}  // namespace bcache
