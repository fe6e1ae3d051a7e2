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

  // Zero before the first sample.
  Duration latency() const { return latency_.load(std::memory_order_relaxed); }
  // Whether asking costs so much more than a local disk that it pays to ask ahead.
  bool is_slow() const;
  // The request that takes about as long to transfer as to ask for.
  ByteCount balanced_request() const;

 private:
  std::array<std::atomic<Duration>, 16> recent_{};
  std::atomic<uint64_t> samples_ = 0;
  std::atomic<Duration> latency_{};
  std::atomic<double> bytes_per_second_ = 50e6;
};

}  // namespace bcache
