// Sending less to a backing that says it is busy.
#pragma once

#include <algorithm>

#include "engine/base/units.h"

namespace bcache {

// After each such answer nothing is sent for a second, which refills a server's allowance, and from
// then on requests are spaced out. The gap doubles each time, and shrinks with each success.
class Throttle {
 public:
  TimePoint next_start() const { return next_start_; }
  bool is_on() const { return gap_ != Duration::zero(); }

  void note_start(TimePoint now) {
    if (is_on()) next_start_ = now + gap_;
  }
  void note_success() {
    gap_ = gap_ > kShortestGap ? gap_ - gap_ / kSuccessesToRecover : Duration();
  }
  // The requests of one burst count once.
  void note_busy(TimePoint sent, TimePoint now) {
    next_start_ = now + kPause;
    if (sent < last_widened_) return;
    last_widened_ = now;
    gap_ = std::clamp(gap_ * 2, kFirstGap, kPause);
  }

 private:
  static constexpr Duration kPause = std::chrono::seconds(1);
  static constexpr Duration kFirstGap = std::chrono::milliseconds(100);
  static constexpr Duration kShortestGap = std::chrono::milliseconds(1);
  static constexpr int kSuccessesToRecover = 32;

  Duration gap_{};
  TimePoint next_start_;
  TimePoint last_widened_;
};

}  // namespace bcache
