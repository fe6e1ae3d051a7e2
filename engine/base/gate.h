#pragma once

#include "engine/base/sync.h"

namespace bcache {

// Lets one thread at a time through a job that does I/O, such as a flush or a checkpoint, where a
// Mutex must not be held. Use with std::lock_guard, and never under a Mutex.
class Gate {
 public:
  void lock() {
    Lock lock(mutex_);
    // In order of arrival, so that a thread that loops through the gate cannot starve another.
    const uint64_t ticket = next_ticket_++;
    while (ticket != serving_) opened_.wait(lock);
  }
  bool try_lock() {
    const Lock lock(mutex_);
    if (next_ticket_ != serving_) return false;
    ++next_ticket_;
    return true;
  }

  void unlock() {
    const Lock lock(mutex_);
    ++serving_;
    opened_.notify_all();
  }

 private:
  Mutex mutex_;
  Condition opened_;
  uint64_t next_ticket_ = 0;
  uint64_t serving_ = 0;
};

// Lets others through a gate that this thread holds, for a scope.
class Ungated {
 public:
  explicit Ungated(Gate& gate) : gate_(gate) { gate_.unlock(); }
  Ungated(const Ungated&) = delete;
  Ungated& operator=(const Ungated&) = delete;
  ~Ungated() { gate_.lock(); }

 private:
  Gate& gate_;
};

}  // namespace bcache
