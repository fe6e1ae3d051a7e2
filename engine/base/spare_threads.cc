#include "engine/base/spare_threads.h"

#include <pthread.h>

#include <utility>

namespace bcache {
namespace {

constexpr auto kSpareLifetime = std::chrono::seconds(5);

}  // namespace

SpareThreads::~SpareThreads() {
  std::unique_lock lock(mutex_);
  closing_ = true;
  for (Hand& hand : spare_) hand.has_job.notify_one();
  one_ended_.wait(lock, [this] { return busy_.empty() && spare_.empty(); });
  lock.unlock();
  for (Hand& hand : ended_) hand.thread.join();
}

bool SpareThreads::run(const char* name, std::function<void()> job) {
  const std::lock_guard lock(mutex_);
  if (spare_.empty()) {
    try {
      Hands fresh(1);
      fresh.front().thread = std::thread(&SpareThreads::serve, this, fresh.begin());
      spare_.splice(spare_.begin(), fresh);
    } catch (const std::exception&) {
      return false;
    }
  }
  busy_.splice(busy_.begin(), spare_, spare_.begin());
  Hand& hand = busy_.front();
  hand.name = name;
  hand.job = std::move(job);
  hand.has_job.notify_one();
  return true;
}

void SpareThreads::serve(Hands::iterator hand) {
  const char* own_name = nullptr;
  std::unique_lock lock(mutex_);
  while (hand->job) {
    const bool is_renamed = std::exchange(own_name, hand->name) != hand->name;
    {
      const std::function<void()> job = std::exchange(hand->job, nullptr);
      lock.unlock();
      if (is_renamed) pthread_setname_np(pthread_self(), own_name);
      job();
    }
    lock.lock();
    spare_.splice(spare_.begin(), busy_, hand);
    hand->has_job.wait_for(lock, kSpareLifetime, [&] { return hand->job || closing_; });
  }
  Hands earlier;
  earlier.swap(ended_);
  ended_.splice(ended_.end(), spare_, hand);
  one_ended_.notify_all();
  lock.unlock();
  for (Hand& other : earlier) other.thread.join();
}

}  // namespace bcache
