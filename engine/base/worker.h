// Background work is written as a step: a function that does a bounded amount and says how long
// it can rest. A Worker is a thread that loops over one; a test may call the step itself.
#pragma once

#include <atomic>

#include "engine/base/runtime.h"
#include "engine/base/sync.h"

namespace bcache {

inline constexpr Duration kAgain = Duration::zero();
inline constexpr Duration kUntilWoken = Duration::max();

using Step = std::function<Duration()>;

// A step that runs out of memory is tried again later.
Duration take_step(const Step& step) noexcept;

// For the work that all volumes share, which never waits for a backing. Theirs is in dispatcher.h.
// Thread-safe. `wake` may be called under any lock.
class Worker {
 public:
  Worker(Runtime& runtime, std::string name, Step step)
      : runtime_(runtime), name_(std::move(name)), step_(std::move(step)) {}
  ~Worker() { stop(); }

  // Starts the thread, unless it is there already or cannot be had.
  void start();
  bool is_running() const { return running_; }
  // Has the step run again soon.
  void wake();
  // Waits for the step under way, and runs no more.
  void stop();

 private:
  void loop();

  Runtime& runtime_;
  const std::string name_;
  const Step step_;
  Mutex mutex_;
  Condition changed_;
  std::atomic<bool> woken_ = false;
  std::atomic<bool> running_ = false;
  bool stopping_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace bcache
