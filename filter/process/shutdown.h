// Seeing a stop through, whatever clients and the plugin do.
//
// nbdkit tells a filter of a stop only when every connection has ended, which an idle client puts
// off for as long as it likes, and a plugin call that hangs for ever. So this hears the signals
// itself, has the drain begin at once, and ends the process if the stop gets stuck in the plugin.
#pragma once

#include "engine/base/gate.h"
#include "engine/channel/calls.h"

namespace bcache {

// Thread-safe. One at a time, since it takes signal handlers.
class Shutdown {
 public:
  struct Steps {
    std::function<void()> linger;  // If nbdkit has not got to `finish` a moment after a signal.
    // The last words of a server that is stuck, in a call that has taken so long.
    std::function<void(Duration)> give_up;
  };

  // After the fork.
  Shutdown(CallGroup& calls, Steps steps);
  Shutdown(const Shutdown&) = delete;
  Shutdown& operator=(const Shutdown&) = delete;
  ~Shutdown();

  // A stop has begun, though no signal has come.
  void begin();
  bool has_begun() const { return began_.load() != kNever; }
  // Tells nbdkit to stop, as a signal does.
  void request();
  // Whether nbdkit has been told, as far as is known.
  static bool is_requested();
  // nbdkit has no clients left. Waits for `linger`.
  void finish();

 private:
  void watch();
  void linger();
  bool is_stuck(TimePoint now);

  CallGroup& calls_;
  const Steps steps_;
  std::atomic<TimePoint> began_ = kNever;
  std::atomic<bool> is_finishing_ = false;
  std::atomic<bool> is_over_ = false;
  Gate lingering_;
  std::unique_ptr<Thread> watcher_;
};

}  // namespace bcache
