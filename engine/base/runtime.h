// Everything the engine takes from its surroundings, other than devices: time, threads, chance
// and a log. The simulator supplies its own, which makes a run a function of its seed.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "engine/base/rules.h"
#include "engine/base/spare_threads.h"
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
  virtual WallTime wall_time() = 0;
  virtual uint64_t random() = 0;
  // Null if no thread can be had.
  [[nodiscard]] virtual std::unique_ptr<Thread> spawn(std::string name,
                                                      std::function<void()> body) = 0;
  // Runs `body` on a thread that nobody joins, and cheaply enough to do for every request. False if
  // no thread can be had. The Runtime's destructor waits for it.
  [[nodiscard]] virtual bool launch(const char* name, std::function<void()> body) = 0;
  virtual void log(Severity severity, std::string_view message) = 0;
  // Gives freed memory back to the kernel, if the process is near `budget`. That can hold up other
  // threads, the longer the more there is. Under no Mutex.
  virtual void release_free_memory(ByteCount /*budget*/) {}
  virtual bool upholds(Rule /*rule*/) { return true; }

  // All background work shares one bound on its threads. Work that has a thread already gets more
  // only while half are left, so that those who have none can still begin.
  static constexpr uint32_t kMostBackgroundThreads = 256;
  bool has_room_in_background(bool is_one_more) const {
    return background_threads_ < kMostBackgroundThreads / (is_one_more ? 2 : 1);
  }
  // As `launch`, and counts towards that bound.
  [[nodiscard]] bool launch_in_background(const char* name, std::function<void()> body);

 private:
  std::atomic<uint32_t> background_threads_ = 0;
};

inline WallTime system_time() {
  return std::chrono::floor<WallTime::duration>(std::chrono::system_clock::now());
}
// Never below zero, though clocks disagree.
inline Duration age_of(WallTime then, WallTime now) { return now - std::min(then, now); }

// Under no Mutex.
void sleep_for(Runtime& runtime, Duration duration);

// The monotonic clock, the kernel's randomness, and real threads. They keep the signal mask of the
// thread that makes them, since the processes that a plugin starts inherit it.
class SystemRuntime final : public Runtime {
 public:
  using LogSink = std::function<void(Severity, std::string_view)>;
  explicit SystemRuntime(LogSink sink) : sink_(std::move(sink)) {}

  TimePoint now() override;
  WallTime wall_time() override { return system_time(); }
  uint64_t random() override;
  std::unique_ptr<Thread> spawn(std::string name, std::function<void()> body) override;
  bool launch(const char* name, std::function<void()> body) override {
    return spare_threads_.run(name, std::move(body));
  }
  void log(Severity severity, std::string_view message) override { sink_(severity, message); }
  void release_free_memory(ByteCount budget) override;

 private:
  LogSink sink_;
  std::atomic<TimePoint> next_release_{};
  SpareThreads spare_threads_;
};

}  // namespace bcache
