// Seeing a stop through, whatever clients and the plugin do.
//
// Once told to stop, nbdkit fails its clients' requests. It tells a filter only when every
// connection has ended, which an idle client puts off for as long as it likes, and a plugin call
// that hangs for ever. So this hears the signals in its place, drains while the clients go on,
// hangs up on them, and only then tells nbdkit. It ends the process if the stop gets stuck in the
// plugin.
#pragma once

#include "engine/base/gate.h"
#include "engine/channel/calls.h"
#include "filter/process/sockets.h"

namespace bcache {

// Thread-safe. One at a time, since it takes signal handlers.
class Shutdown {
 public:
  struct Steps {
    std::function<void()> linger;  // After a signal, while clients go on. A second cuts it short.
    // The last words of a server that is stuck, in a call that has taken so long.
    std::function<void(Duration)> give_up;
    std::function<void()> end;  // Of its process.
  };

  // After the fork.
  Shutdown(CallGroup& calls, const NbdSockets& sockets, Steps steps);
  Shutdown(const Shutdown&) = delete;
  Shutdown& operator=(const Shutdown&) = delete;
  ~Shutdown();

  // A stop has begun, though no signal has come.
  void begin();
  bool has_begun() const { return began_.load() != kNever; }
  // Ends the clients' connections, and takes no more.
  void hang_up();
  bool has_hung_up() const { return has_hung_up_; }
  // That, and then tells nbdkit to stop.
  void request();
  // Whether nbdkit has been told, as far as is known.
  static bool is_requested();
  static bool has_been_signalled();
  // Before an exec and after it, so that the new program hears the signals that came meanwhile.
  static void hold_signals();
  static void hear_held_signals();
  // nbdkit has no clients left. Waits for `linger`.
  void finish();

 private:
  void watch();
  void linger();
  bool is_stuck(TimePoint now);

  CallGroup& calls_;
  const NbdSockets& sockets_;
  const Steps steps_;
  Gate hanging_up_;
  std::atomic<bool> has_hung_up_ = false;
  // Under that. nbdkit then closes its listeners, and their numbers are reused.
  bool is_told_ = false;
  std::atomic<TimePoint> began_ = kNever;
  std::atomic<bool> is_finishing_ = false;
  std::atomic<bool> is_over_ = false;
  Gate lingering_;
  std::unique_ptr<Thread> watcher_;
};

}  // namespace bcache
