// Recording the profile of a volume's clients.
#pragma once

#include <atomic>

#include "engine/base/sync.h"
#include "engine/profile/profile.h"

namespace bcache {

// Thread-safe.
class ProfileRecorder {
 public:
  // `memory_of_all` is the sum over the recorders of one cache, and must outlive them.
  explicit ProfileRecorder(std::atomic<uint64_t>& memory_of_all) : memory_of_all_(memory_of_all) {}
  ~ProfileRecorder() { memory_of_all_ -= memory_.value; }

  // The profile is cut short when it takes as much as is left of `budget`, which all recorders
  // share. So one busy volume leaves room for the next.
  void record(ByteRange read, ByteCount budget);
  Profile profile() const;

 private:
  std::atomic<uint64_t>& memory_of_all_;
  std::atomic<bool> is_over_ = false;  // Spares later reads the mutex.
  mutable Mutex mutex_;
  ProfileBuilder builder_;
  ByteCount memory_;
};

}  // namespace bcache
