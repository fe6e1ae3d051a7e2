#include "engine/policy/backing_model.h"

namespace bcache {
namespace {

constexpr Duration kSlow = std::chrono::milliseconds(3);
constexpr ByteCount kShowsBandwidth = 512_KiB;

}  // namespace

void BackingModel::record(ByteCount length, Duration took) {
  // Queueing only ever adds to a sample, so the estimate falls fast and rises slowly.
  const Duration old = latency();
  const int64_t inertia = took < old ? 2 : length < kShowsBandwidth ? 16 : 256;
  const Duration latency = old == Duration::zero() ? took : old + (took - old) / inertia;
  latency_.store(std::max(latency, Duration(1)), std::memory_order_relaxed);
  if (length < kShowsBandwidth) return;

  const Duration transfer = std::max({took - latency, took / 8, Duration(1)});
  const double rate = static_cast<double>(length.value) / to_seconds(transfer);
  bytes_per_second_.store((bytes_per_second_.load(std::memory_order_relaxed) * 3 + rate) / 4,
                          std::memory_order_relaxed);
}

bool BackingModel::is_slow() const { return latency() >= kSlow; }

ByteCount BackingModel::balanced_request() const {
  return ByteCount(static_cast<uint64_t>(bytes_per_second_.load(std::memory_order_relaxed) *
                                         to_seconds(latency())));
}

}  // namespace bcache
