// The cache's devices, and what becomes of their errors.
//
// A request that fails is tried again, with growing pauses, for about three seconds. It counts as
// one error against its device, and all that fail meanwhile as none, so that a glitch is one error
// however busy the device is. At the limit, or when a write has failed throughout, a device is
// dropped if another can carry on, and otherwise the cache has failed: it takes no more writes, and
// is retired.
#pragma once

#include <array>
#include <atomic>
#include <functional>
#include <optional>
#include <set>

#include "engine/base/advice.h"
#include "engine/base/counters.h"
#include "engine/base/gate.h"
#include "engine/base/runtime.h"
#include "engine/base/scope_exit.h"
#include "engine/base/settings.h"
#include "engine/io/device.h"

namespace bcache {

struct MemberWrite {
  size_t device = 0;
  DeviceWrite write;
  DeviceCounter purpose = DeviceCounter::kOtherWritten;
  // If `write_ahead` has sent it: how many of the device's flushes had failed before.
  std::optional<uint64_t> sent_after_failures = {};
  // If only the device has its data since then, which is read back and checked to be sent again.
  struct Summary {
    ByteCount length;
    uint32_t seed;
    uint32_t checksum;
  };
  std::optional<Summary> unbuffered = {};
};

// Thread-safe.
class CacheDevices {
 public:
  static constexpr size_t kCapacity = 2;
  using Members = std::array<Device*, kCapacity>;  // Null where missing.

  // `on_change` is called when a device is dropped or the cache fails, perhaps under a caller's
  // lock.
  CacheDevices(Runtime& runtime, const Settings& settings, const Members& members,
               std::function<void()> on_change);

  bool present(size_t device) const { return members_[device].present; }
  size_t present_count() const;
  // Whether each device could carry on without the other.
  bool is_redundant() const;
  // What reads must be aligned to, on every device.
  ByteCount alignment() const { return alignment_; }
  // Null if it never was present.
  Device* device(size_t device) const { return members_[device].device; }
  // Takes in a device that is to be rebuilt. Until `set_complete`, the cache cannot live on it.
  void admit(size_t index, Device& device);
  void set_complete(size_t device, bool complete) { members_[device].complete = complete; }
  // False if the cache cannot live without it.
  bool drop_if_redundant(size_t device);
  void drop(size_t device) { members_[device].present = false; }

  // Reads go on after a failure, to get dirty data out.
  Status read(size_t device, std::span<const DeviceRead> requests);
  Status read_at(size_t device, ByteCount offset, Bytes data);
  // A failed read is repeated only once if the device answers. A caller that wants more attempts
  // waits here before each, from 2 on. False if it is no use trying again.
  bool pause_before_rereading(int attempt, size_t device) {
    return !members_[device].is_dead && pause_before(attempt, device);
  }
  // For bytes that were read but are wrong.
  void report_corruption(size_t device, ByteCount offset, const Error& error);

  // These try until they succeed on every device still present, or the cache has failed. A mirror's
  // devices work at the same time.
  Status write(std::span<const MemberWrite> writes);
  Status write_durably(std::span<const MemberWrite> writes) { return persist(writes, true); }
  // Sends writes that will be given to one of those two later, and marks them. They are then sent
  // again only if a flush has failed in between.
  Status write_ahead(std::span<MemberWrite> writes);
  // One attempt, even on a failed cache.
  Status write_last_words(std::span<const MemberWrite> writes);
  void discard(size_t device, ByteRange range);
  bool is_unwritten(size_t device, ByteCount offset);

  // The devices that are present, for advice.
  Subject subject(const std::string& volume = {}) const;

  void fail(std::string_view reason);
  bool failed() const { return failed_; }
  Error failure() const;

  // While on, failed reads are counted but cost no device. For a start, which reads around old
  // damage, and could not retire the cache yet.
  void forgive_reads(bool forgive) { forgives_reads_ = forgive; }

  // Nothing repeats a plain `write`, so until this is called, a failed flush retires the cache.
  void note_all_flushed() { has_unflushed_ = false; }

  // Advances the clock by which errors decay.
  void count_request() { requests_.add(0, 1); }
  uint64_t requests() const { return requests_.get(0); }
  // How many devices have joined. A new one starts its generations afresh.
  uint64_t admissions() const { return admissions_; }
  // Of recent I/O; zero when there has been none.
  Duration read_latency() const { return read_latency_.get(runtime_.now()); }
  Duration write_latency() const { return write_latency_.get(runtime_.now()); }
  Counters<DeviceCounter>& counters(size_t device) { return members_[device].counters; }

 private:
  class RecentLatency {
   public:
    void record(TimePoint began, TimePoint ended);
    Duration get(TimePoint now) const;

   private:
    std::atomic<Duration> average_{};
    std::atomic<TimePoint> updated_{};
  };

  struct Member {
    std::atomic<Device*> device = nullptr;
    std::atomic<bool> present = false;
    std::atomic<bool> complete = true;
    Counters<DeviceCounter> counters;
    // The kernel reports a lost write to one flush only, so flushes take turns, and a writer
    // checks that none has failed since it began.
    Gate flush_gate;
    std::atomic<uint64_t> failed_flushes = 0;
    std::atomic<uint32_t> retrying = 0;  // Requests that are.
    std::atomic<bool> is_dead =
        false;  // It has been waited for in vain, and has read nothing since.

    // Under mutex_.
    double errors = 0;
    uint64_t errors_as_of = 0;
    std::set<ByteCount> bad_places;
  };

  Status read_again(size_t device, const DeviceRead& request, const Error& error);
  bool pause_before(int attempt, size_t device);
  Status persist(std::span<const MemberWrite> writes, bool durably);
  void persist_on(size_t device, std::span<const MemberWrite> writes, bool durably);
  void write_again(size_t device, std::span<const MemberWrite> writes, bool durably, Error error,
                   bool was_sent);
  // Leaves out what was sent ahead after just `failed_flushes`.
  Status send(size_t device, std::span<const MemberWrite> writes, uint64_t failed_flushes);
  Status send_from_device(size_t device, const MemberWrite& write);
  Status flush(size_t device, uint64_t failed_flushes_before);
  bool note_bad_place(size_t device, ByteCount offset);
  void count_error(size_t device, const Error& error, bool may_give_up = true);
  void give_up_on(size_t device, const std::string& reason);

  StripedSums<1> requests_;
  Runtime& runtime_;
  const Settings& settings_;
  const std::function<void()> on_change_;
  std::array<Member, kCapacity> members_;
  std::atomic<ByteCount> alignment_ = kSectorSize;
  std::atomic<uint64_t> admissions_ = 0;
  std::atomic<bool> has_unflushed_ = false;
  std::atomic<bool> forgives_reads_ = false;
  RecentLatency read_latency_;
  RecentLatency write_latency_;

  mutable Mutex mutex_;
  std::atomic<bool> failed_ = false;
  std::string failure_;
};

}  // namespace bcache
