#include "engine/base/sync.h"

#include <ctime>

namespace bcache {

void Condition::wait(Lock& lock, TimePoint deadline) {
  if (Scheduler::installed != nullptr) {
    Scheduler::installed->wait(*this, *lock.mutex(), deadline);
  } else if (deadline == kNever) {
    pthread_cond_wait(&condition_, &lock.mutex()->mutex_);
  } else {
    constexpr int64_t kBillion = 1'000'000'000;
    const int64_t nanoseconds = Duration(deadline.time_since_epoch()).count();
    const timespec when{.tv_sec = nanoseconds / kBillion, .tv_nsec = nanoseconds % kBillion};
    pthread_cond_clockwait(&condition_, &lock.mutex()->mutex_, CLOCK_MONOTONIC, &when);
  }
}

void Condition::notify_all() {
  if (Scheduler::installed != nullptr) return Scheduler::installed->wake(*this);
  pthread_cond_broadcast(&condition_);
}

}  // namespace bcache
