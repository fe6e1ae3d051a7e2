// Memory that outlasts a process, but not the boot.
#pragma once

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

class SharedMemory {
 public:
  virtual ~SharedMemory() = default;

  // It begins at the same place whatever its size, aligned as for a Device.
  virtual Bytes bytes() const = 0;
  // Within the capacity that it was created with. What it gains may hold anything.
  virtual Status resize(ByteCount size) = 0;
  // From now on it may have the only copy of something.
  virtual void keep() {}
  virtual void remove() = 0;
  // Whether the cache that it was created for is still there, and is none of these.
  virtual bool is_for_another(const std::vector<std::string>& /*caches*/) const { return false; }
};

// In /dev/shm, private to this user. Creating one also removes those that nobody holds, if they
// were for the same storage as `cache`, or were not to be kept and their cache is gone.
Result<std::unique_ptr<SharedMemory>> create_shared_memory(const std::string& name,
                                                           ByteCount capacity,
                                                           const std::string& cache);
// Null if there is none, or its creator still holds it. It must be this user's, root's or `user`'s.
Result<std::unique_ptr<SharedMemory>> find_shared_memory(const std::string& name, uint32_t user);

}  // namespace bcache
