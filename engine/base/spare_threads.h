// Real threads that are kept for a moment after their job, since waking one costs much less than
// making one.
#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>
#include <thread>

namespace bcache {

// Thread-safe. A job never waits for another's thread.
class SpareThreads {
 public:
  // Waits for the jobs under way.
  ~SpareThreads();

  // False if no thread is spare and none can be made. `job` must not throw.
  bool run(const char* name, std::function<void()> job);

 private:
  struct Hand {
    std::thread thread;
    const char* name = nullptr;
    std::function<void()> job;
    std::condition_variable has_job;
  };
  using Hands = std::list<Hand>;

  void serve(Hands::iterator hand);

  std::mutex mutex_;
  std::condition_variable one_ended_;
  Hands busy_;
  Hands spare_;  // The latest first, so that those which are not needed run out of time.
  Hands ended_;  // Each joins the one that ended before it.
  bool closing_ = false;
};

}  // namespace bcache
