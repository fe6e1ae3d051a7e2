#include "engine/base/side_by_side.h"

#include "engine/base/sync.h"

namespace bcache {

std::vector<Status> run_side_by_side(Runtime& runtime, const char* name,
                                     std::span<const Errand> errands, const Progress& progress) {
  constexpr Duration kReportInterval = std::chrono::milliseconds(50);
  std::vector<Status> outcomes(errands.size());
  Mutex mutex;
  Condition one_ended;
  size_t left = errands.size();
  ByteCount done;
  ByteCount total;
  for (const Errand& errand : errands) total += errand.total;
  std::atomic<bool> goes_on = true;

  const auto report = [&](Lock& lock) {
    const std::pair now(done, total);
    const Unlocked unlocked(lock);
    if (progress && !progress(now.first, now.second)) goes_on = false;
  };
  const auto run = [&](size_t index, bool is_callers_thread) {
    std::pair last(0_B, errands[index].total);
    const auto add_up = [&](ByteCount its_done, ByteCount its_total) {
      Lock lock(mutex);
      done = done + its_done - std::exchange(last.first, its_done);
      total = total + its_total - std::exchange(last.second, its_total);
      if (is_callers_thread) report(lock);
      return goes_on.load();
    };
    outcomes[index] = or_out_of_memory([&] { return errands[index].run(add_up); });
    const Lock lock(mutex);
    --left;
    one_ended.notify_all();
  };

  std::vector<std::unique_ptr<Thread>> threads(errands.size());
  for (size_t index = 0; index < errands.size(); ++index)
    threads[index] = runtime.spawn(name, [&run, index] { run(index, false); });
  for (size_t index = 0; index < errands.size(); ++index) {
    if (!threads[index]) run(index, true);
  }
  for (Lock lock(mutex); left != 0; report(lock))
    one_ended.wait(lock, runtime.now() + kReportInterval);
  return outcomes;
}

}  // namespace bcache
