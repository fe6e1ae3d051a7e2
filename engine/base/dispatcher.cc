#include "engine/base/dispatcher.h"

#include <utility>

namespace bcache {

Duration Dispatcher::dispatch() {
  Lock lock(mutex_);
  if (agenda_.empty()) return kUntilWoken;
  const auto [due, job] = *agenda_.begin();
  if (const TimePoint now = runtime_.now(); due > now) return due - now;
  job->begin(lock);
  return kAgain;
}

Job::Job(Dispatcher& dispatcher, const char* name, uint32_t most_threads, Step step)
    : dispatcher_(dispatcher), name_(name), most_threads_(most_threads), step_(std::move(step)) {
  Dispatcher::Agenda own{{kNever, this}};
  entry_ = own.extract(own.begin());
}

void Job::wake() { schedule(Lock(dispatcher_.mutex_), dispatcher_.runtime_.now()); }

void Job::stop() {
  Lock lock(dispatcher_.mutex_);
  stopped_ = true;
  unschedule(lock);
  while (threads_ != 0) thread_left_.wait(lock);
}

void Job::schedule(const Lock& lock, TimePoint due) {
  if (stopped_ || (!entry_ && place_->first <= due)) return;
  unschedule(lock);
  entry_.key() = due;
  place_ = dispatcher_.agenda_.insert(std::exchange(entry_, {}));
  if (place_ == dispatcher_.agenda_.begin()) dispatcher_.timer_.wake();
}

void Job::unschedule(const Lock& /*lock*/) {
  if (!entry_) entry_ = dispatcher_.agenda_.extract(place_);
}

// On the dispatcher's thread.
void Job::begin(Lock& lock) {
  unschedule(lock);
  is_owed_a_step_ = true;
  if (threads_ == most_threads_) return;
  ++threads_;
  const bool launched = [&] {
    const Unlocked unlocked(lock);
    return dispatcher_.runtime_.launch(name_, [this] {
      Lock own(dispatcher_.mutex_);
      work(own, true);
    });
  }();
  if (launched) return;
  if (threads_ == 1) return work(lock, false);
  --threads_;
  is_owed_a_step_ = true;
}

void Job::work(Lock& lock, bool is_on_own_thread) {
  while (!stopped_) {
    is_owed_a_step_ = false;
    lock.unlock();
    Duration rest = take_step(step_);
    lock.lock();
    if (is_owed_a_step_) rest = kAgain;
    if (rest == kAgain && is_on_own_thread) continue;
    if (rest != kUntilWoken) schedule(lock, dispatcher_.runtime_.now() + rest);
    break;
  }
  --threads_;
  thread_left_.notify_all();
}

}  // namespace bcache
