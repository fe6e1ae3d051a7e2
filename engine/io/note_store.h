// A few small facts about a cache that must be kept off it, because it could not or may not be
// written: above all, that it was retired. The host also lends memory that outlasts a server.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "engine/io/shared_memory.h"

namespace bcache {

// Thread-safe. Names are made of letters, digits, dots and hyphens.
class NoteStore {
 public:
  using Notes = std::map<std::string, ByteVector>;

  virtual ~NoteStore() = default;

  // Tells this store from another user's. May be empty.
  virtual std::string location() const = 0;

  virtual Result<std::optional<ByteVector>> get(const std::string& name) = 0;
  // Those whose names begin with `prefix`.
  virtual Result<Notes> list(const std::string& prefix) = 0;
  // From the store that had that location.
  virtual Result<std::optional<ByteVector>> get_at(const std::string& location,
                                                   const std::string& name) = 0;
  // Both are atomic, and durable when they return. Removing a missing note succeeds.
  virtual Status put(const std::string& name, ConstBytes content) = 0;
  virtual Status remove(const std::string& name) = 0;

  // Differs after each boot, and is never 0.
  virtual uint32_t boot() const = 0;
  // As in shared_memory.h.
  virtual Result<std::unique_ptr<SharedMemory>> create_memory(const std::string& name,
                                                              ByteCount capacity,
                                                              const std::string& cache) = 0;
  virtual Result<std::unique_ptr<SharedMemory>> find_memory(const std::string& name,
                                                            uint32_t user) = 0;
};

}  // namespace bcache
