#pragma once

#include "engine/base/result.h"

namespace bcache {

// Has a say in when a channel's writes, zeroes and trims go out. Thread-safe.
class WriteGuard {
 public:
  virtual ~WriteGuard() = default;

  // Before one waits for its turn. Unless this fails, `end_write` follows.
  virtual Status begin_write() = 0;
  // When its turn has come. Of these four, only this one is called under a Mutex.
  virtual bool may_write_now() = 0;
  // If that was false: has it be true until the write has ended.
  virtual Status allow_any_time() = 0;
  // `may_go_on` if it was given up on.
  virtual void end_write(bool may_go_on) = 0;
};

}  // namespace bcache
