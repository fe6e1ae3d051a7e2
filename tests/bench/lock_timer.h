// Measures for how long the engine's mutexes are held, on all threads.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>

#include "engine/base/result.h"
#include "engine/base/sync.h"

namespace bcache {

// It must outlive every thread that the engine starts meanwhile. Each hold counts with one reading
// of the clock, and with the locks taken inside it.
class LockTimer final : public Scheduler {
 public:
  LockTimer() { installed = this; }
  ~LockTimer() override { installed = nullptr; }

  void lock(Mutex& mutex) override {
    pthread_mutex_lock(mutex.native_handle());
    Account& account = account_of(mutex);
    account.taken = now();
  }
  void unlock(Mutex& mutex) override {
    end_hold(mutex);
    pthread_mutex_unlock(mutex.native_handle());
  }
  void wait(Condition& condition, Mutex& mutex, TimePoint deadline) override {
    end_hold(mutex);
    condition.wait_natively(mutex, deadline);
    account_of(mutex).taken = now();
  }
  void wake(Condition& condition) override { condition.notify_natively(); }

  void clear() {
    for (Account& account : accounts_) account.held = 0;
  }
  // Of the mutex that has been held longest, which bounds the rate on any number of CPUs.
  Duration busiest() const {
    return Duration(std::ranges::max_element(accounts_, {}, [](const Account& account) {
                      return account.held.load();
                    })->held);
  }

 private:
  struct Account {
    std::atomic<const Mutex*> mutex = nullptr;
    TimePoint taken;  // Under that mutex.
    std::atomic<Duration::rep> held = 0;
  };
  static constexpr size_t kAccounts = 4096;

  static TimePoint now() { return std::chrono::steady_clock::now(); }

  void end_hold(Mutex& mutex) {
    const TimePoint end = now();
    Account& account = account_of(mutex);
    account.held.store(account.held.load(std::memory_order_relaxed) + (end - account.taken).count(),
                       std::memory_order_relaxed);
  }

  Account& account_of(const Mutex& mutex) {
    const size_t home = reinterpret_cast<uintptr_t>(&mutex) / sizeof(void*);
    for (size_t step = 0;; ++step) {
      INVARIANT(step < kAccounts);
      Account& account = accounts_[(home + step) % kAccounts];
      const Mutex* owner = account.mutex;
      if (owner == &mutex ||
          (owner == nullptr && account.mutex.compare_exchange_strong(owner, &mutex)))
        return account;
    }
  }

  std::array<Account, kAccounts> accounts_;
};

}  // namespace bcache
