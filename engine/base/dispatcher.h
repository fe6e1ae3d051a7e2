// Running the volumes' background work, where any step may hang on a backing.
//
// A job has threads only while its step has something to do, and never waits for another job's.
// So a volume that hangs holds up no other, and one that is idle costs none. When no thread can be
// had, the dispatcher's own takes the steps in turn.
#pragma once

#include <map>

#include "engine/base/worker.h"

namespace bcache {

class Job;

// Thread-safe. It must outlive its jobs.
class Dispatcher {
 public:
  explicit Dispatcher(Runtime& runtime)
      : runtime_(runtime), timer_(runtime, "bcache-dispatch", [this] { return dispatch(); }) {}

  // Until then, jobs are only noted as due.
  void start() { timer_.start(); }
  bool is_running() const { return timer_.is_running(); }

 private:
  friend class Job;
  using Agenda = std::multimap<TimePoint, Job*>;

  Duration dispatch();

  Runtime& runtime_;
  Mutex mutex_;  // For the jobs' state too.
  Agenda agenda_;
  Worker timer_;
};

// Thread-safe. `wake` may be called under any lock.
class Job {
 public:
  // Up to `most_threads` may be in `step` at once.
  Job(Dispatcher& dispatcher, const char* name, uint32_t most_threads, Step step);
  ~Job() { stop(); }

  // Has the step run soon: on one more thread, if those that it has are busy. A step that finds
  // more to do than it takes on calls this too.
  void wake();
  // Waits for the steps under way, and runs no more.
  void stop();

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

  // Its place in the agenda, or else that entry itself, so that scheduling needs no memory.
  Dispatcher::Agenda::iterator place_;
  Dispatcher::Agenda::node_type entry_;
  uint32_t threads_ = 0;
  bool is_owed_a_step_ = false;  // It was due when it could have no more threads.
  bool stopped_ = false;
  Condition thread_left_;
};

}  // namespace bcache
