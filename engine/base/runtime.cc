#include "engine/base/runtime.h"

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

std::unique_ptr<Thread> SystemRuntime::spawn(std::string name, std::function<void()> body) {
  return std::make_unique<SystemThread>(name, std::move(body));
}

}  // namespace bcache
