// Running a batch of transfers at once, with Linux's native asynchronous I/O.
//
// Each batch borrows a kernel context and reaps its own completions, so no other thread is woken.
// Contexts are made on demand, and again after a fork, which none survives. They are the
// process's and end with it: destroying them one by one would take an RCU grace period each.
#pragma once

#include "engine/base/bytes.h"

namespace bcache {

enum class Direction { kRead, kWrite };

struct Transfer {
  ByteCount offset;
  ConstBytes data;  // A read writes to it.
  ByteCount done;   // The bytes at its front that have been transferred.
  int error = 0;

  // Where the kernel is to go on.
  void* resume_address() const { return const_cast<uint8_t*>(data.data()) + done.value; }
};

// Thread-safe. Returns with nothing in flight. A transfer that has no error and is not done was
// cut short, or not taken by the kernel, which may have no context to spare: the caller ends it.
void run_aio_batch(int fd, Direction direction, std::span<Transfer> transfers);

}  // namespace bcache
