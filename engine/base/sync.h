// The engine's only ways to block, other than I/O.
//
// They are pthread primitives, unless a Scheduler is installed: then every thread is one of the
// simulator's fibers, and a seed decides who runs. So engine code uses no thread_local.
//
// A function that takes a `Lock&` needs that lock held and may release it while it waits; one
// that takes a `const Lock&` holds it throughout. The lock order is in docs/design.md.
#pragma once

#include <pthread.h>
#include <semaphore.h>

#include <mutex>

#include "engine/base/units.h"

namespace bcache {

class Mutex;
class Condition;

class Scheduler {
 public:
  virtual ~Scheduler() = default;
  virtual void lock(Mutex& mutex) = 0;
  virtual void unlock(Mutex& mutex) = 0;
  // Releases `mutex`, blocks until `wake` or `deadline`, and takes `mutex` again.
  virtual void wait(Condition& condition, Mutex& mutex, TimePoint deadline) = 0;
  virtual void wake(Condition& condition) = 0;

  static inline Scheduler* installed = nullptr;
};

class Mutex {
 public:
  Mutex() = default;
  Mutex(const Mutex&) = delete;
  Mutex& operator=(const Mutex&) = delete;
  ~Mutex() { pthread_mutex_destroy(&mutex_); }

  void lock() {
    if (Scheduler::installed != nullptr) return Scheduler::installed->lock(*this);
    pthread_mutex_lock(&mutex_);
  }
  void unlock() {
    if (Scheduler::installed != nullptr) return Scheduler::installed->unlock(*this);
    pthread_mutex_unlock(&mutex_);
  }

  pthread_mutex_t* native_handle() { return &mutex_; }

 private:
  // Critical sections are shorter than a sleep and a wake-up, so spin briefly first.
  pthread_mutex_t mutex_ = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
};

using Lock = std::unique_lock<Mutex>;

// Releases a lock for a scope, to do I/O.
class Unlocked {
 public:
  explicit Unlocked(Lock& lock) : lock_(lock) { lock_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { lock_.lock(); }

 private:
  Lock& lock_;
};

inline constexpr TimePoint kNever = TimePoint::max();

class Condition {
 public:
  Condition() = default;
  Condition(const Condition&) = delete;
  Condition& operator=(const Condition&) = delete;
  ~Condition() { pthread_cond_destroy(&condition_); }

  // May return early. `deadline` is on the Runtime's clock.
  void wait(Lock& lock, TimePoint deadline = kNever);
  void notify_all();
  // The same two, whatever Scheduler is installed.
  void wait_natively(Mutex& mutex, TimePoint deadline);
  void notify_natively() { pthread_cond_broadcast(&condition_); }

 private:
  pthread_cond_t condition_ = PTHREAD_COND_INITIALIZER;
};

// Wakes one thread, once. Unlike with a Condition, that thread need not queue for the waker's lock
// before it can go on. It may destroy this as soon as `wait` returns.
class Wakeup {
 public:
  Wakeup() { sem_init(&semaphore_, 0, 0); }
  Wakeup(const Wakeup&) = delete;
  Wakeup& operator=(const Wakeup&) = delete;
  ~Wakeup() { sem_destroy(&semaphore_); }

  void give();
  // Under no Mutex.
  void wait();

 private:
  sem_t semaphore_{};
  // For a Scheduler.
  Mutex mutex_;
  Condition given_;
  bool is_given_ = false;
};

}  // namespace bcache
