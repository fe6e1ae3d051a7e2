#include "engine/policy/backing_model.h"

namespace bcache {
namespace {

constexpr Duration kSlow = std::chrono::milliseconds(3);
constexpr ByteCount kShowsBandwidth = 512_KiB;
// So much of a request's time is put down to its size, not to the backing's distance.
constexpr double kLocalBytesPerSecond = 400e6;

}  // namespace

void BackingModel::record(ByteCount length, Duration took) {
  const auto bytes = static_cast<double>(length.value);
  const uint64_t count = ++samples_;
  recent_[count % recent_.size()] =
      std::max(took - from_seconds(bytes / kLocalBytesPerSecond), took / 16);
  // Queueing and scheduling only ever add to a sample, so the least one is the estimate.
  Duration least = Duration::max();
  for (uint64_t i = count - std::min<uint64_t>(count, recent_.size()); i < count; ++i) {
    least = std::min(least, recent_[(i + 1) % recent_.size()].load());
  }
  latency_ = std::max(least, Duration(1));
  if (length < kShowsBandwidth) return;

  const Duration transfer = std::max({took - least, took / 8, Duration(1)});
  bytes_per_second_ = (bytes_per_second_ * 3 + bytes / to_seconds(transfer)) / 4;
}

// One slow request may be chance.
bool BackingModel::is_slow() const { return latency() >= kSlow && samples_ >= 2; }

ByteCount BackingModel::balanced_request() const {
  return ByteCount(static_cast<uint64_t>(bytes_per_second_ * to_seconds(latency())));
}

}  // namespace bcache
