#include "engine/base/runtime.h"

#include <malloc.h>
#include <pthread.h>
#include <sys/random.h>

#include <csignal>
#include <thread>

#include "engine/base/result.h"

namespace bcache {
namespace {

class SystemThread final : public Thread {
 public:
  SystemThread(const std::string& name, std::function<void()> body) {
    // A new thread inherits the mask; the server's signals are for the server's threads.
    sigset_t all;
    sigset_t previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    thread_ = std::jthread(std::move(body));
    pthread_sigmask(SIG_SETMASK, &previous, nullptr);
    constexpr size_t kLongestName = 15;
    pthread_setname_np(thread_.native_handle(), name.substr(0, kLongestName).c_str());
  }

 private:
  std::jthread thread_;
};

}  // namespace

TimePoint SystemRuntime::now() { return std::chrono::steady_clock::now(); }

uint64_t SystemRuntime::random() {
  uint64_t value = 0;
  while (getrandom(&value, sizeof value, 0) != sizeof value) INVARIANT(errno == EINTR);
  return value;
}

// Each thread's arena would keep the most that it ever held, which adds up to far more than the
// budget, as the index's memory passes from thread to thread.
void SystemRuntime::release_free_memory() {
  if (now() - last_release_.load() < std::chrono::milliseconds(250)) return;
  last_release_ = now();
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

std::unique_ptr<Thread> SystemRuntime::spawn(std::string name, std::function<void()> body) {
  return std::make_unique<SystemThread>(name, std::move(body));
}

}  // namespace bcache
