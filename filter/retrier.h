// Trying something again and again on a thread of its own, ever more seldom.
#pragma once

#include "engine/base/worker.h"

namespace bcache {

// Thread-safe. While no thread can be had, no attempt is made.
class Retrier {
 public:
  // An attempt that fails calls `try_later`.
  Retrier(Runtime& runtime, std::function<void()> attempt);

  void try_at_once();
  // After a pause that is longer than the last.
  void try_later();
  // Tries at once, and waits for the outcome for as long as a client can be kept waiting. False if
  // there is no thread to try.
  bool try_and_wait();
  // Waits for the attempt under way, and makes no more.
  void stop() { worker_.stop(); }

 private:
  void schedule(Lock& lock, Duration pause);
  Duration step();

  Runtime& runtime_;
  const std::function<void()> attempt_;

  Mutex mutex_;
  Condition attempt_ended_;
  TimePoint due_ = kNever;
  Duration pause_{};
  uint64_t begun_ = 0;
  uint64_t ended_ = 0;
  Worker worker_;
};

}  // namespace bcache
