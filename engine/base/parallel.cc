#include "engine/base/parallel.h"

#include "engine/base/scope_exit.h"
#include "engine/base/sync.h"

namespace bcache {

void run_in_parallel(Runtime& runtime, const char* name, size_t threads,
                     const std::function<void()>& body) {
  Mutex mutex;
  Condition one_ended;
  size_t launched = 0;
  size_t ended = 0;
  bool lacked_memory = false;
  const auto help = [&] {
    const Status helped = or_out_of_memory([&] { return body(), Status(); });
    const Lock lock(mutex);
    lacked_memory |= !helped;
    ++ended;
    one_ended.notify_all();
  };
  {
    const OnLeaving join([&] {
      for (Lock lock(mutex); ended != launched;) one_ended.wait(lock);
    });
    while (launched + 1 < threads && runtime.has_room_in_background(true) &&
           runtime.launch_in_background(name, help))
      ++launched;
    body();
  }
  if (lacked_memory) throw std::bad_alloc();
}

std::vector<Status> run_tasks(Runtime& runtime, const char* name, std::span<const Task> tasks,
                              const Progress& progress) {
  constexpr Duration kReportInterval = std::chrono::milliseconds(50);
  std::vector<Status> outcomes(tasks.size());
  Mutex mutex;
  Condition one_ended;
  size_t running = 0;
  ByteCount done;
  ByteCount total;
  for (const Task& task : tasks) total += task.total;
  std::atomic<bool> goes_on = true;

  const auto report = [&](Lock& lock) {
    const std::pair now(done, total);
    const Unlocked unlocked(lock);
    if (progress && !progress(now.first, now.second)) goes_on = false;
  };
  const auto run = [&](size_t index, bool is_callers_thread) {
    std::pair last(0_B, tasks[index].total);
    const auto add_up = [&](ByteCount its_done, ByteCount its_total) {
      Lock lock(mutex);
      done = done + its_done - std::exchange(last.first, its_done);
      total = total + its_total - std::exchange(last.second, its_total);
      if (is_callers_thread) report(lock);
      return goes_on.load();
    };
    outcomes[index] = or_out_of_memory([&] { return tasks[index].run(add_up); });
    const Lock lock(mutex);
    --running;
    one_ended.notify_all();
  };

  Lock lock(mutex);
  for (size_t next = 0; next < tasks.size() || running != 0;) {
    // Tasks leave room for the jobs whose work they wait for.
    if (next == tasks.size() || (running != 0 && !runtime.has_room_in_background(true))) {
      one_ended.wait(lock, runtime.now() + kReportInterval);
      report(lock);
      continue;
    }
    ++running;
    const Unlocked unlocked(lock);
    const size_t index = next++;
    if (!runtime.launch_in_background(name, [&run, index] { run(index, false); })) run(index, true);
  }
  return outcomes;
}

}  // namespace bcache
