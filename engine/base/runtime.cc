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
#include <vector>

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

// An exception that left a thread would abort the process.
std::function<void()> noting_lack(const std::function<void()>& body, std::atomic<bool>& lacked) {
  return [&] {
    try {
      body();
    } catch (const std::bad_alloc&) {
      lacked = true;
    }
  };
}

}  // namespace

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

void run_in_parallel(Runtime& runtime, const char* name, size_t threads,
                     const std::function<void()>& body) {
  std::atomic<bool> lacked_memory = false;
  {
    std::vector<std::unique_ptr<Thread>> others;
    while (others.size() + 1 < threads && (others.empty() || others.back()))
      others.push_back(runtime.spawn(name, noting_lack(body, lacked_memory)));
    body();
  }
  if (lacked_memory) throw std::bad_alloc();
}

void run_apart(Runtime& runtime, const char* name, const std::function<void()>& body) {
  std::atomic<bool> lacked_memory = false;
  if (!runtime.spawn(name, noting_lack(body, lacked_memory))) body();
  if (lacked_memory) throw std::bad_alloc();
}

}  // namespace bcache
