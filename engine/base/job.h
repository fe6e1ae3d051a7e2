// Background work. It is written as a step: a function that does a bounded amount and says how long
// it can rest.
//
// A job has threads only while its step has something to do, and never waits for another job's.
// So a volume that hangs holds up no other, and one that is idle costs none. Runtime bounds the
// threads of all jobs together. When the system refuses one, the dispatcher's own takes the step.
#pragma once

#include <map>

#include "engine/base/runtime.h"
#include "engine/base/sync.h"

namespace bcache {

inline constexpr Duration kAgain = Duration::zero();
inline constexpr Duration kUntilWoken = Duration::max();

// One that runs out of memory is tried again later.
using Step = std::function<Duration()>;

class Job;

// Thread-safe. It must outlive its jobs.
class Dispatcher {
 public:
  explicit Dispatcher(Runtime& runtime) : runtime_(runtime) {}
  ~Dispatcher();

  // Starts its thread, unless that is there already or cannot be had. Until then, jobs are only
  // noted as due.
  void start();
  bool is_running() const { return is_running_; }

 private:
  friend class Job;
  using Agenda = std::multimap<TimePoint, Job*>;

  void dispatch();

  Runtime& runtime_;
  Mutex mutex_;  // For the jobs' state too.
  Condition changed_;
  Agenda agenda_;
  std::atomic<bool> is_running_ = false;
  std::unique_ptr<Thread> thread_;
};

// Thread-safe. `wake` may be called under any lock.
class Job {
 public:
  // For the cache's own work, which waits for no backing and is never denied its one thread.
  Job(Dispatcher& dispatcher, const char* name, Step step)
      : Job(dispatcher, name, 1, std::move(step)) {
    is_exempt_ = true;
  }
  // Up to `most_threads` may be in `step` at once.
  Job(Dispatcher& dispatcher, const char* name, uint32_t most_threads, Step step);
  ~Job() { stop(); }

  // No step runs but between these two. The first has one run soon, and the second waits for those
  // under way.
  void start();
  void stop();
  bool is_stopped() const { return is_stopped_; }
  // Has the step run soon: on one more thread, if those that it has are busy. A step that finds
  // more to do than it takes on calls this too.
  void wake();

 private:
  friend class Dispatcher;

  void schedule(const Lock& lock, TimePoint due);
  void unschedule(const Lock& lock);
  void begin(Lock& lock);
  void work(Lock& lock, bool is_on_own_thread);

  Dispatcher& dispatcher_;
  const char* const name_;
  const uint32_t most_threads_;
  const Step step_;
  bool is_exempt_ = false;

  // Its place in the agenda, or else that entry itself, so that scheduling needs no memory.
  Dispatcher::Agenda::iterator place_;
  Dispatcher::Agenda::node_type entry_;
  uint32_t threads_ = 0;
  bool is_owed_a_step_ = false;  // It was due when it could have no more threads.
  std::atomic<bool> is_stopped_ = true;
  Condition thread_left_;
};

}  // namespace bcache
