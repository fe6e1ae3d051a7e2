#include "engine/base/worker.h"

namespace bcache {

Duration take_step(const Step& step) noexcept {
  try {
    return step();
  } catch (const std::bad_alloc&) {
    return std::chrono::seconds(1);
  }
}

void Worker::start() {
  const Lock lock(mutex_);
  if (!stopping_ && !thread_) thread_ = runtime_.spawn(name_, [this] { loop(); });
  running_ = thread_ != nullptr;
}

void Worker::wake() {
  if (woken_.exchange(true)) return;
  const Lock lock(mutex_);
  changed_.notify_all();
}

void Worker::stop() {
  std::unique_ptr<Thread> to_join;
  const Lock lock(mutex_);
  stopping_ = true;
  running_ = false;
  to_join.swap(thread_);
  changed_.notify_all();
}

void Worker::loop() {
  Lock lock(mutex_);
  while (!stopping_) {
    woken_ = false;
    lock.unlock();
    const Duration rest = take_step(step_);
    lock.lock();
    if (rest == kAgain || woken_ || stopping_) continue;
    changed_.wait(lock, rest == kUntilWoken ? kNever : runtime_.now() + rest);
  }
}

}  // namespace bcache
