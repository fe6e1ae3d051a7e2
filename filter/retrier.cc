#include "filter/retrier.h"

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

constexpr Duration kFirstRetry = std::chrono::milliseconds(500);
constexpr Duration kSlowestRetry = std::chrono::seconds(8);
constexpr Duration kWaitForAttempt = std::chrono::seconds(2);

}  // namespace

Retrier::Retrier(Runtime& runtime, std::function<void()> attempt)
    : runtime_(runtime),
      attempt_(std::move(attempt)),
      worker_(runtime, "bcache-retry", [this] { return step(); }) {}

void Retrier::schedule(Lock& /*lock*/, Duration pause) {
  due_ = std::min(due_, runtime_.now() + pause);
  worker_.start();
  worker_.wake();
}

void Retrier::try_at_once() {
  Lock lock(mutex_);
  schedule(lock, {});
}

void Retrier::try_later() {
  Lock lock(mutex_);
  pause_ = std::clamp(pause_ * 2, kFirstRetry, kSlowestRetry);
  schedule(lock, pause_);
}

bool Retrier::try_and_wait() {
  Lock lock(mutex_);
  const uint64_t wanted = begun_ + 1;
  schedule(lock, {});
  if (!worker_.is_running()) return false;
  const TimePoint deadline = runtime_.now() + kWaitForAttempt;
  while (ended_ < wanted && runtime_.now() < deadline) attempt_ended_.wait(lock, deadline);
  return true;
}

Duration Retrier::step() {
  Lock lock(mutex_);
  if (due_ == kNever) return kUntilWoken;
  if (const TimePoint now = runtime_.now(); now < due_) return due_ - now;
  due_ = kNever;
  ++begun_;
  const OnLeaving count([this] {
    ++ended_;
    attempt_ended_.notify_all();
  });
  const Unlocked unlocked(lock);
  attempt_();
  return kAgain;
}

}  // namespace bcache
