#include "engine/policy/writeback_rate.h"

namespace bcache {
namespace {

// The proportional term would clear the excess in this many seconds. The integral term is four
// times slower, which damps the loop critically.
constexpr double kProportionalSeconds = 10;
constexpr double kIntegralSeconds = 40;
constexpr double kLongestStep = 1;
constexpr double kBurstSeconds = 0.25;

}  // namespace

void WritebackRate::update(TimePoint now, ByteCount level, ByteCount target, ByteCount fixed) {
  const double elapsed = std::min(to_seconds(now - updated_), kLongestStep);
  updated_ = now;
  const bool keeping_up = allowance_ < rate_ * kBurstSeconds;
  const double proportional =
      (static_cast<double>(level.value) - static_cast<double>(target.value)) / kProportionalSeconds;
  // While the backing cannot take what is allowed already, allowing more would only overshoot
  // later.
  if (keeping_up || proportional < 0) {
    integral_ = std::max(integral_ + proportional * elapsed / kIntegralSeconds, 0.0);
  }
  rate_ = fixed ? static_cast<double>(fixed.value) : std::max(proportional + integral_, 0.0);
  allowance_ = std::min(allowance_ + rate_ * elapsed, rate_ * kBurstSeconds);
}

Duration WritebackRate::wait() const {
  if (allowance_ > 0) return Duration::zero();
  const double seconds = rate_ > 0 ? -allowance_ / rate_ : kBurstSeconds;
  return from_seconds(std::clamp(seconds, 0.001, kBurstSeconds));
}

}  // namespace bcache
