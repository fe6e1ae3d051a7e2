#include "engine/base/runtime.h"

#include <pthread.h>
#include <sys/random.h>
#include <unistd.h>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include <fstream>
#include <optional>
#include <thread>

#include "engine/base/result.h"
#include "engine/base/sync.h"

namespace bcache {
namespace {

class SystemThread final : public Thread {
 public:
  SystemThread(const std::string& name, std::function<void()> body) : thread_(std::move(body)) {
    constexpr size_t kLongestName = 15;
    pthread_setname_np(thread_.native_handle(), name.substr(0, kLongestName).c_str());
  }

 private:
  std::jthread thread_;
};

std::optional<ByteCount> resident_memory() {
  uint64_t pages = 0;
  if (!(std::ifstream("/proc/self/statm") >> pages >> pages)) return std::nullopt;
  return ByteCount(static_cast<uint64_t>(sysconf(_SC_PAGESIZE))) * pages;
}

}  // namespace

bool Runtime::launch_in_background(const char* name, std::function<void()> body) {
  ++background_threads_;
  const Status launched = or_out_of_memory([&]() -> Status {
    const auto counted = [this, body = std::move(body)] {
      body();
      --background_threads_;
    };
    return launch(name, counted) ? Status() : Error{EAGAIN};
  });
  if (!launched) --background_threads_;
  return static_cast<bool>(launched);
}

TimePoint SystemRuntime::now() { return std::chrono::steady_clock::now(); }

uint64_t SystemRuntime::random() {
  uint64_t value = 0;
  while (getrandom(&value, sizeof value, 0) != sizeof value) INVARIANT(errno == EINTR);
  return value;
}

// Each thread's arena would keep the most that it ever held, which adds up to far more than the
// budget, as the index's memory passes from thread to thread.
void SystemRuntime::release_free_memory(ByteCount budget) {
  constexpr int kRestsPerRelease = 30;
  const TimePoint began = now();
  if (began < next_release_.load()) return;
#ifdef __GLIBC__
  if (resident_memory().value_or(budget) >= budget / 4 * 3) malloc_trim(0);
#endif
  next_release_ = began + (now() - began) * kRestsPerRelease;
}

std::unique_ptr<Thread> SystemRuntime::spawn(std::string name, std::function<void()> body) {
  try {
    return std::make_unique<SystemThread>(name, std::move(body));
  } catch (const std::exception&) {
    return nullptr;
  }
}

void sleep_for(Runtime& runtime, Duration duration) {
  const TimePoint end = runtime.now() + duration;
  Mutex mutex;
  Lock lock(mutex);
  while (runtime.now() < end) Condition().wait(lock, end);
}

}  // namespace bcache
