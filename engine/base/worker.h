// Background work is written as a step: a function that does a bounded amount and says how long
// it can rest. A Worker is the threads that loop over one; a test may call the step itself.
#pragma once

#include <atomic>
#include <vector>

#include "engine/base/runtime.h"
#include "engine/base/sync.h"

namespace bcache {

inline constexpr Duration kAgain = Duration::zero();
inline constexpr Duration kUntilWoken = Duration::max();

// Thread-safe. `wake` may be called under any lock.
class Worker {
 public:
  using Step = std::function<Duration()>;

  Worker(Runtime& runtime, std::string name, Step step)
      : runtime_(runtime), name_(std::move(name)), step_(std::move(step)) {}
  ~Worker() { stop(); }

  // Starts threads until there are `threads`.
  void start(size_t threads = 1);
  // Has the step run again soon.
  void wake();
  // Waits for the steps under way, and runs no more.
  void stop();

 private:
  void loop();

  Runtime& runtime_;
  const std::string name_;
  const Step step_;

  Mutex mutex_;
  Condition changed_;
  std::atomic<bool> woken_ = false;
  bool stopping_ = false;
  std::vector<std::unique_ptr<Thread>> threads_;
};

}  // namespace bcache
