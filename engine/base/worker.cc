#include "engine/base/worker.h"

namespace bcache {

void Worker::start(size_t threads) {
  const Lock lock(mutex_);
  while (!stopping_ && threads_.size() < threads) {
    threads_.push_back(runtime_.spawn(name_, [this] { loop(); }));
  }
}

void Worker::wake() {
  if (woken_.exchange(true)) return;
  const Lock lock(mutex_);
  changed_.notify_all();
}

void Worker::stop() {
  std::vector<std::unique_ptr<Thread>> to_join;
  const Lock lock(mutex_);
  stopping_ = true;
  to_join.swap(threads_);
  changed_.notify_all();
}

void Worker::loop() {
  Lock lock(mutex_);
  while (!stopping_) {
    woken_ = false;
    lock.unlock();
    const Duration rest = step_();
    lock.lock();
    if (rest == kAgain || woken_ || stopping_) continue;
    changed_.wait(lock, rest == kUntilWoken ? kNever : runtime_.now() + rest);
  }
}

}  // namespace bcache
