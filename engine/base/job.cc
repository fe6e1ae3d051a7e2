#include "engine/base/job.h"

#include <utility>

namespace bcache {
namespace {

constexpr Duration kWaitForRoom = std::chrono::milliseconds(50);

Duration take_step(const Step& step) noexcept {
  try {
    return step();
  } catch (const std::bad_alloc&) {
    return std::chrono::seconds(1);
  }
}

}  // namespace

Dispatcher::~Dispatcher() {
  const Lock lock(mutex_);
  is_running_ = false;
  changed_.notify_all();
}

void Dispatcher::start() {
  const Lock lock(mutex_);
  if (!thread_) thread_ = runtime_.spawn("bcache-dispatch", [this] { dispatch(); });
  is_running_ = thread_ != nullptr;
}

void Dispatcher::dispatch() {
  Lock lock(mutex_);
  while (is_running_) {
    const TimePoint due = agenda_.empty() ? kNever : agenda_.begin()->first;
    due > runtime_.now() ? changed_.wait(lock, due) : agenda_.begin()->second->begin(lock);
  }
}

Job::Job(Dispatcher& dispatcher, const char* name, uint32_t most_threads, Step step)
    : dispatcher_(dispatcher), name_(name), most_threads_(most_threads), step_(std::move(step)) {
  Dispatcher::Agenda own{{kNever, this}};
  entry_ = own.extract(own.begin());
}

void Job::start() {
  const Lock lock(dispatcher_.mutex_);
  if (is_stopped_.exchange(false)) schedule(lock, dispatcher_.runtime_.now());
}

void Job::stop() {
  Lock lock(dispatcher_.mutex_);
  is_stopped_ = true;
  unschedule(lock);
  while (threads_ != 0) thread_left_.wait(lock);
}

void Job::wake() {
  const Lock lock(dispatcher_.mutex_);
  if (threads_ == most_threads_) {
    is_owed_a_step_ = true;
  } else {
    schedule(lock, dispatcher_.runtime_.now());
  }
}

void Job::schedule(const Lock& lock, TimePoint due) {
  if (is_stopped_ || (!entry_ && place_->first <= due)) return;
  unschedule(lock);
  entry_.key() = due;
  place_ = dispatcher_.agenda_.insert(std::exchange(entry_, {}));
  if (place_ == dispatcher_.agenda_.begin()) dispatcher_.changed_.notify_all();
}

void Job::unschedule(const Lock& /*lock*/) {
  if (!entry_) entry_ = dispatcher_.agenda_.extract(place_);
}

// On the dispatcher's thread.
void Job::begin(Lock& lock) {
  Runtime& runtime = dispatcher_.runtime_;
  unschedule(lock);
  is_owed_a_step_ = true;
  if (threads_ == most_threads_) return;
  if (!is_exempt_ && !runtime.has_room_in_background(threads_ != 0)) {
    if (threads_ == 0) schedule(lock, runtime.now() + kWaitForRoom);
    return;
  }
  ++threads_;
  const bool launched = [&] {
    const Unlocked unlocked(lock);
    return runtime.launch_in_background(name_, [this] {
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
  while (!is_stopped_) {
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
