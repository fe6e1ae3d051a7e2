#include "tests/support/simulation.h"

#include <execinfo.h>
#include <unistd.h>

#include <array>
#include <cinttypes>
#include <cstdio>
#include <utility>

#include "engine/base/result.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

// What a lock operation costs, so that time passes even for threads that never wait.
constexpr Duration kStep = 100ns;
constexpr Duration kPatience = 1h;
constexpr uint64_t kPatienceInSteps = 20'000'000;
constexpr uint64_t kSpuriousWakeOdds = 64;

void print_stack() {
  std::array<void*, 32> frames{};
  backtrace_symbols_fd(frames.data(), backtrace(frames.data(), frames.size()), STDERR_FILENO);
}

}  // namespace

class Simulation::Handle final : public Thread {
 public:
  explicit Handle(Simulation& simulation) : simulation_(simulation) {}
  ~Handle() override {
    while (!task.ended) simulation_.block(Wait::kThread, &task, kNever);
  }

  Task task;

 private:
  Simulation& simulation_;
};

Simulation::Simulation(uint64_t seed)
    : seed_(seed),
      outer_(std::exchange(innermost_, this)),
      random_(seed),
      preempt_odds_(random_.pick<uint64_t>({2, 8, 8, 64})),
      stall_odds_(random_.pick<uint64_t>({0, 30, 300, 3000})),
      now_(24h),
      last_progress_(now_),
      first_{.name = "main", .fiber = &Fiber::current(), .origin = {&Fiber::current()}},
      tasks_{&first_} {
  installed = this;
}

Simulation::~Simulation() {
  for (const Task& task : launched_) {
    while (!task.ended) block(Wait::kThread, &task, kNever);
  }
  if (tasks_.size() > 1) report_stuck("threads outlive the simulation");
  installed = innermost_ = outer_;
}

std::unique_ptr<Thread> Simulation::spawn(std::string name, std::function<void()> body) {
  if (name.starts_with("bcache-") && random_.one_in(refusal_odds_)) return nullptr;
  auto handle = std::make_unique<Handle>(*this);
  start_task(handle->task, std::move(name), std::move(body));
  handle->task.origin = {handle->task.fiber};
  return handle;
}

bool Simulation::launch(const char* name, std::function<void()> body) {
  if (random_.one_in(refusal_odds_)) return false;
  launched_.remove_if([](const Task& task) { return task.ended; });
  start_task(launched_.emplace_back(Task{.is_launched = true, .origin = origin()}), name,
             std::move(body));
  return true;
}

void Simulation::start_task(Task& task, std::string name, std::function<void()> body) {
  task.name = std::move(name) + "#" + std::to_string(++spawned_);
  task.fiber = &Fiber::create([this, body = std::move(body)]() mutable {
    if (!stuck_.empty()) report_stuck(stuck_);
    body();
    body = nullptr;  // Its captures may lock or wait as they go.
    end_task();
  });
  tasks_.push_back(&task);
}

void Simulation::end_task() {
  running_->ended = true;
  std::erase(tasks_, running_);
  unblock(running_);
  if (!running_->is_launched) note_progress();
  running_ = &choose_next();
  Fiber::exit_to(*running_->fiber);
}

void Simulation::log(Severity severity, std::string_view message) {
  trace(message);
  if (severity != Severity::kDebug) messages_.emplace_back(message);
}

bool Simulation::logged(std::string_view part) const {
  return std::ranges::any_of(
      messages_, [&](const std::string& text) { return text.find(part) != std::string::npos; });
}

void Simulation::sleep(Duration duration) {
  last_progress_ = now_ + duration;
  block(Wait::kTime, nullptr, now_ + duration);
  note_progress();
}

void Simulation::wait_for_io(Duration duration) {
  for (const Held& held : held_) {
    if (held.owner == running_) fail("a Mutex is held across I/O");
  }
  block(Wait::kIo, nullptr, now_ + duration);
}

bool Simulation::eventually(const std::function<bool()>& condition, Duration limit) {
  const TimePoint start = now_;
  while (!condition()) {
    if (now_ - start >= limit) return false;
    sleep(10us + (now_ - start) / 16);
  }
  return true;
}

void Simulation::note_progress() {
  last_progress_ = std::max(last_progress_, now_);
  steps_since_progress_ = 0;
}

void Simulation::lock(Mutex& mutex) {
  maybe_preempt();
  acquire(mutex);
}

void Simulation::unlock(Mutex& mutex) {
  release(mutex);
  maybe_preempt();
}

void Simulation::wait(Condition& condition, Mutex& mutex, TimePoint deadline) {
  release(mutex);
  const bool spurious = preempt_odds_ != 0 && random_.one_in(kSpuriousWakeOdds);
  block(Wait::kCondition, &condition, spurious ? now_ : deadline);
  acquire(mutex);
}

void Simulation::acquire(const Mutex& mutex) {
  while (owner_of(&mutex) != nullptr) block(Wait::kMutex, &mutex, kNever);
  held_.push_back({&mutex, running_});
}

void Simulation::release(const Mutex& mutex) {
  if (owner_of(&mutex) != running_) fail("a Mutex is released by a thread that does not hold it");
  std::erase_if(held_, [&](const Held& held) { return held.mutex == &mutex; });
  unblock(&mutex);
}

const Simulation::Task* Simulation::owner_of(const void* mutex) const {
  for (const Held& held : held_) {
    if (held.mutex == mutex) return held.owner;
  }
  return nullptr;
}

void Simulation::maybe_preempt() {
  now_ += kStep;
  if (++steps_since_progress_ > kPatienceInSteps) report_stuck("livelock");
  if (random_.one_in(stall_odds_)) {
    // As if descheduled, for long enough that other threads' I/O ends meanwhile.
    block(Wait::kTime, nullptr, now_ + random_.below(random_.pick<Duration>({100us, 1ms, 10ms})));
  } else if (random_.one_in(preempt_odds_)) {
    block(Wait::kTime, nullptr, now_);
  }
}

void Simulation::block(Wait wait, const void* awaited, TimePoint deadline) {
  Task& self = *running_;
  self.wait = wait;
  self.awaited = awaited;
  self.deadline = deadline;
  running_ = &choose_next();
  running_->fiber->resume();
  if (!stuck_.empty()) report_stuck(stuck_);
  self.wait = Wait::kNothing;
  self.awaited = nullptr;
}

void Simulation::unblock(const void* awaited) {
  for (Task* task : tasks_) {
    if (task->awaited == awaited) task->wait = Wait::kNothing;
  }
}

Simulation::Task& Simulation::choose_next() {
  for (;;) {
    TimePoint earliest = kNever;
    runnable_.clear();
    for (Task* task : tasks_) {
      if (task->wait == Wait::kNothing || task->deadline <= now_) runnable_.push_back(task);
      earliest = std::min(earliest, task->deadline);
    }
    if (!runnable_.empty()) return *runnable_[random_.below(runnable_.size())];
    if (earliest == kNever) report_stuck("deadlock");
    if (earliest - last_progress_ > kPatience) report_stuck("hang");
    now_ = earliest;
  }
}

// Each thread prints its own stack, then resumes the next, which comes back here.
void Simulation::report_stuck(std::string_view why) {
  if (stuck_.empty()) stuck_ = why;
  static constexpr std::array kStates = {"can run",
                                         "waits for a Mutex held by ",
                                         "waits on a Condition",
                                         "joins a thread",
                                         "sleeps",
                                         "waits for I/O"};
  const Task* owner = running_->wait == Wait::kMutex ? owner_of(running_->awaited) : nullptr;
  (void)std::fprintf(stderr, "thread %s %s%s\n", running_->name.c_str(),
                     kStates.at(static_cast<size_t>(running_->wait)),
                     owner != nullptr ? owner->name.c_str() : "");
  print_stack();
  std::erase(tasks_, running_);
  if (!tasks_.empty()) {
    running_ = tasks_.front();
    running_->fiber->resume();
  }
  fail(stuck_ + " (addr2line -Cfie names the frames above)");
}

bool Simulation::tracing() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets the environment.
  static const bool enabled = std::getenv("BCACHE_SIM_TRACE") != nullptr;
  return enabled;
}

void Simulation::trace(std::string_view event) const {
  if (!tracing()) return;
  (void)std::fprintf(stderr, "%s%12.6f %-16s %.*s\n", outer_ != nullptr ? "    | " : "",
                     to_seconds(now_.time_since_epoch() - 24h), running_->name.c_str(),
                     static_cast<int>(event.size()), event.data());
}

void Simulation::fail(std::string_view why) const {
  const Simulation* outermost = this;
  while (outermost->outer_ != nullptr) outermost = outermost->outer_;
  if (stuck_.empty()) print_stack();
  (void)std::fprintf(stderr, "simulation with seed %" PRIu64 " failed: %.*s\n", outermost->seed_,
                     static_cast<int>(why.size()), why.data());
  std::abort();
}

}  // namespace bcache::sim
