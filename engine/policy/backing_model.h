// What a request to the backing costs: a fixed latency, and a time for each byte.
#pragma once

#include <array>
#include <atomic>

#include "engine/base/units.h"

namespace bcache {

// Thread-safe. Racing samples may overwrite one another, which an estimate can afford.
class BackingModel {
 public:
  void record(ByteCount length, Duration took);

  uint64_t samples() const { return short_.count + long_.count; }
  // Zero before the first sample.
  Duration latency() const { return latency_.load(std::memory_order_relaxed); }
  // Whether its short requests, or its long ones, take clearly longer than an SSD's.
  bool is_slower_than_an_ssd() const;
  // Whether asking costs so much more than a local disk that it pays to ask ahead.
  bool is_slow() const;
  // Whether it is slow, or its long requests are: a narrow link is not far away.
  bool is_slow_or_narrow() const;
  // The request that takes about as long to transfer as to ask for.
  ByteCount balanced_request() const;

 private:
  // How much longer than a local disk's transfer the last requests took.
  struct Delays {
    std::array<std::atomic<Duration>, 16> recent{};
    std::atomic<uint64_t> count = 0;
    // Queueing and scheduling only ever add to a sample, so the least one is the estimate.
    std::atomic<Duration> least{};

    void add(Duration delay);
  };

  Delays short_;
  Delays long_;
  std::atomic<uint64_t> long_in_a_row_ = 0;
  std::atomic<Duration> latency_{};
  std::atomic<double> bytes_per_second_ = 50e6;
};

}  // namespace bcache
