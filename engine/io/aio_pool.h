// Running a batch of transfers at once, with Linux's native asynchronous I/O.
#pragma once

#include <sys/types.h>

#include <vector>

#include "engine/base/bytes.h"
#include "engine/base/sync.h"

struct io_context;

namespace bcache {

enum class Direction { kRead, kWrite };

struct Transfer {
  ByteCount offset;
  ConstBytes data;  // A read writes to it.
  ByteCount done;   // The bytes at its front that have been transferred.
  int error = 0;
};

// Thread-safe. Each batch borrows a kernel context and reaps its own completions, so no other
// thread is woken. Contexts are made on demand, and again after a fork, which none survives.
class AioPool {
 public:
  AioPool() = default;
  AioPool(const AioPool&) = delete;
  AioPool& operator=(const AioPool&) = delete;
  ~AioPool();

  // Returns with nothing in flight. A transfer that has no error and is not done was cut short
  // or not taken by the kernel (which may have no context to spare): the caller finishes it.
  void run(int fd, Direction direction, std::span<Transfer> transfers);

 private:
  io_context* borrow();
  void give_back(io_context* context);

  Mutex mutex_;
  pid_t owner_ = 0;  // The process that `idle_` belongs to.
  std::vector<io_context*> idle_;
};

}  // namespace bcache
