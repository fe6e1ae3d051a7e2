// A Runtime in which a seed decides everything: who runs, for how long, and what chance brings.
//
// While one exists, the code that made it is its first thread and `spawn` makes fibers. They
// switch at locks, waits and simulated I/O, and time passes only as they wait. One made inside
// another freezes the outer until it is destroyed.
//
// A deadlock, a hang, or a Mutex held across I/O stops the process, with the seed and with who
// waits where.
#pragma once

#include <list>
#include <optional>
#include <vector>

#include "engine/base/runtime.h"
#include "engine/base/sync.h"
#include "tests/support/fiber.h"
#include "tests/support/random.h"

namespace bcache::sim {

class Simulation final : public Runtime, private Scheduler {
 public:
  explicit Simulation(uint64_t seed);
  Simulation(const Simulation&) = delete;
  Simulation& operator=(const Simulation&) = delete;
  // Waits for launched threads. Every spawned one must have been joined.
  ~Simulation() override;

  // The innermost one; null when threads are real.
  static Simulation* current() { return innermost_; }

  TimePoint now() override { return now_; }
  WallTime wall_time() override {
    return WallTime(std::chrono::floor<WallTime::duration>(now_.time_since_epoch())) + wall_ahead_;
  }
  // So that the date goes on from that of an earlier Simulation.
  void advance_wall_time(WallTime to) { wall_ahead_ += std::max(to, wall_time()) - wall_time(); }
  uint64_t random() override { return random_.next(); }
  std::unique_ptr<Thread> spawn(std::string name, std::function<void()> body) override;
  bool launch(const char* name, std::function<void()> body) override;
  void log(Severity severity, std::string_view message) override;
  bool upholds(Rule rule) override { return rule != broken_rule_; }

  Random& chance() { return random_; }
  // One in `odds` of the threads that the engine asks for is then refused; 0 for none.
  void refuse_threads(uint64_t odds) { refusal_odds_ = odds; }
  size_t threads() const { return tasks_.size(); }

  // For whom the running thread works. One that is launched starts with its launcher's.
  struct Origin {
    const Fiber* fiber = nullptr;
    uint32_t request = 0;  // For the caller to set.
  };
  Origin& origin() { return running_->origin; }

  void break_rule(std::optional<Rule> rule) { broken_rule_ = rule; }
  // Threads then switch only when one blocks, and none is held up at random.
  void stop_preempting() { preempt_odds_ = stall_odds_ = 0; }

  void sleep(Duration duration);
  // Like `sleep`, for a thread that must hold no Mutex.
  void wait_for_io(Duration duration);
  // Sleeps until `condition` holds. False if `limit` passed first.
  bool eventually(const std::function<bool()>& condition, Duration limit);
  // Says that the run is not hung, as does the end of a spawned thread or of a `sleep`. An hour or
  // twenty million steps without any of these is a hang.
  void note_progress();

  // Notices and errors, oldest first.
  const std::vector<std::string>& messages() const { return messages_; }
  bool logged(std::string_view part) const;

  // Tracing is on when BCACHE_SIM_TRACE is set. It does not change the run.
  static bool tracing();
  void trace(std::string_view event) const;
  [[noreturn]] void fail(std::string_view why) const;

 private:
  class Handle;
  enum class Wait { kNothing, kMutex, kCondition, kThread, kTime, kIo };
  struct Task {
    std::string name;
    Fiber* fiber = nullptr;
    Wait wait = Wait::kNothing;
    const void* awaited = nullptr;
    TimePoint deadline = kNever;
    bool ended = false;
    bool is_launched = false;
    Origin origin;
  };
  struct Held {
    const Mutex* mutex;
    const Task* owner;
  };

  void lock(Mutex& mutex) override;
  void unlock(Mutex& mutex) override;
  void wait(Condition& condition, Mutex& mutex, TimePoint deadline) override;
  void wake(Condition& condition) override { unblock(&condition); }

  void acquire(const Mutex& mutex);
  void release(const Mutex& mutex);
  const Task* owner_of(const void* mutex) const;
  void maybe_preempt();
  void block(Wait wait, const void* awaited, TimePoint deadline);
  void unblock(const void* awaited);
  Task& choose_next();
  void start_task(Task& task, std::string name, std::function<void()> body);
  void end_task();
  [[noreturn]] void report_stuck(std::string_view why);

  static inline Simulation* innermost_ = nullptr;

  const uint64_t seed_;
  Simulation* const outer_;
  Random random_;
  uint64_t preempt_odds_;
  uint64_t stall_odds_;
  std::optional<Rule> broken_rule_;

  TimePoint now_;
  WallTime::duration wall_ahead_{};
  TimePoint last_progress_;
  uint64_t steps_since_progress_ = 0;
  std::string stuck_;  // Why the threads are being asked where they wait.

  Task first_;
  Task* running_ = &first_;
  std::vector<Task*> tasks_;
  std::vector<Task*> runnable_;
  std::list<Task> launched_;
  uint64_t spawned_ = 0;
  uint64_t refusal_odds_ = 0;
  std::vector<Held> held_;
  std::vector<std::string> messages_;
};

}  // namespace bcache::sim
