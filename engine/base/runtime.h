// Everything the engine takes from its surroundings, other than devices: time, threads, chance
// and a log. The simulator supplies its own, which makes a run a function of its seed.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "engine/base/rules.h"
#include "engine/base/units.h"

namespace bcache {

enum class Severity { kDebug, kNotice, kError };

// Destroying a Thread joins it.
class Thread {
 public:
  virtual ~Thread() = default;
};

// Thread-safe.
class Runtime {
 public:
  virtual ~Runtime() = default;
  virtual TimePoint now() = 0;
  virtual uint64_t random() = 0;
  virtual std::unique_ptr<Thread> spawn(std::string name, std::function<void()> body) = 0;
  virtual void log(Severity severity, std::string_view message) = 0;
  // After a burst of work, on a background thread and under no Mutex.
  virtual void release_free_memory() {}
  virtual bool upholds(Rule /*rule*/) { return true; }
};

// The monotonic clock, the kernel's randomness, and threads that take no signals.
class SystemRuntime final : public Runtime {
 public:
  using LogSink = std::function<void(Severity, std::string_view)>;
  explicit SystemRuntime(LogSink sink) : sink_(std::move(sink)) {}

  TimePoint now() override;
  uint64_t random() override;
  std::unique_ptr<Thread> spawn(std::string name, std::function<void()> body) override;
  void log(Severity severity, std::string_view message) override { sink_(severity, message); }
  void release_free_memory() override;

 private:
  LogSink sink_;
  std::atomic<TimePoint> last_release_{};
};

}  // namespace bcache
