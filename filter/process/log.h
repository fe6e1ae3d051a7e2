// Where the filter's messages go.
#pragma once

#include "engine/base/runtime.h"

namespace bcache {

// Errors and debug messages go to nbdkit. It has no level between the two, so notices go to
// standard error, or to syslog once a daemon has given that up.
void log_message(Severity severity, std::string_view message);

// Lets a burst of messages through, and then only as many as intervals have passed at a refill.
// Thread-safe.
class LogBudget {
 public:
  LogBudget(int burst, Duration interval) : burst_(burst), interval_(interval), left_(burst) {}

  bool spend() { return --left_ >= 0 || (++left_, false); }
  void refill() {
    if (left_ >= burst_) return;
    const TimePoint now = std::chrono::steady_clock::now();
    TimePoint last = last_refill_;
    if (now - last < interval_ || !last_refill_.compare_exchange_strong(last, now)) return;
    left_ = static_cast<int>(std::min<int64_t>(burst_, left_ + (now - last) / interval_));
  }

 private:
  const int burst_;
  const Duration interval_;
  std::atomic<int> left_;
  std::atomic<TimePoint> last_refill_ = std::chrono::steady_clock::now();
};

}  // namespace bcache
