#include "engine/base/sync.h"

#include <ctime>

namespace bcache {

void Condition::wait(Lock& lock, TimePoint deadline) {
  if (Scheduler::installed == nullptr) return wait_natively(*lock.mutex(), deadline);
  Scheduler::installed->wait(*this, *lock.mutex(), deadline);
}

void Condition::wait_natively(Mutex& mutex, TimePoint deadline) {
  if (deadline == kNever) {
    pthread_cond_wait(&condition_, mutex.native_handle());
    return;
  }
  constexpr int64_t kBillion = 1'000'000'000;
  const int64_t nanoseconds = Duration(deadline.time_since_epoch()).count();
  const timespec when{.tv_sec = nanoseconds / kBillion, .tv_nsec = nanoseconds % kBillion};
  pthread_cond_clockwait(&condition_, mutex.native_handle(), CLOCK_MONOTONIC, &when);
}

void Condition::notify_all() {
  if (Scheduler::installed == nullptr) return notify_natively();
  Scheduler::installed->wake(*this);
}

void Wakeup::give() {
  if (Scheduler::installed == nullptr) {
    sem_post(&semaphore_);
    return;
  }
  const Lock lock(mutex_);
  is_given_ = true;
  given_.notify_all();
}

void Wakeup::wait() {
  if (Scheduler::installed == nullptr) {
    while (sem_wait(&semaphore_) != 0) continue;  // A signal has interrupted it.
    return;
  }
  Lock lock(mutex_);
  while (!is_given_) given_.wait(lock);
}

}  // namespace bcache
