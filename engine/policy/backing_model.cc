#include "engine/policy/backing_model.h"

namespace bcache {
namespace {

constexpr Duration kSlowestSsd = std::chrono::microseconds(300);
constexpr Duration kSlow = std::chrono::milliseconds(3);
constexpr ByteCount kLongestShortRequest = 128_KiB;
constexpr ByteCount kMayShowBandwidth = 32_KiB;
constexpr ByteCount kLargeRequest = 512_KiB;
// After so many long requests, the last short ones are too old to go by.
constexpr uint64_t kMostLongInARow = 256;
// So much of a request's time is put down to its size, not to the backing's distance.
constexpr double kLocalBytesPerSecond = 400e6;

}  // namespace

void BackingModel::Delays::add(Duration delay) {
  const uint64_t known = ++count;
  recent[(known - 1) % recent.size()] = delay;
  Duration shortest = delay;
  for (size_t i = 0; i < std::min<uint64_t>(known, recent.size()); ++i)
    shortest = std::min(shortest, recent[i].load());
  least = std::max(shortest, Duration(1));
}

void BackingModel::record(ByteCount length, Duration took) {
  const auto bytes = static_cast<double>(length.value);
  const bool is_short = length <= kLongestShortRequest;
  (is_short ? short_ : long_)
      .add(std::max(took - from_seconds(bytes / kLocalBytesPerSecond), took / 16));
  long_in_a_row_ = is_short ? 0 : long_in_a_row_ + 1;
  // A long request says little of the latency, unless that is most of its time.
  const bool goes_by_short = short_.count != 0 && long_in_a_row_ <= kMostLongInARow;
  const Duration least = std::min((goes_by_short ? short_ : long_).least.load(), took);
  latency_ = std::max(least, Duration(1));
  if (length < kMayShowBandwidth) return;

  const Duration transfer = std::max({took - least, took / 8, Duration(1)});
  const double rate = bytes / to_seconds(transfer);
  // A request whose time is mostly latency shows only that the link is at least this fast.
  if (length < kLargeRequest && transfer < least && rate < bytes_per_second_) return;
  bytes_per_second_ = (bytes_per_second_ * 3 + rate) / 4;
}

// One slow request may be chance.
bool BackingModel::is_slower_than_an_ssd() const {
  return (latency() > kSlowestSsd && samples() >= 2) || is_slow_or_narrow();
}

bool BackingModel::is_slow_or_narrow() const {
  return is_slow() || (long_.least.load() > kSlow && long_.count >= 2);
}

bool BackingModel::is_slow() const { return latency() >= kSlow && samples() >= 2; }

ByteCount BackingModel::balanced_request() const {
  return ByteCount(static_cast<uint64_t>(bytes_per_second_ * to_seconds(latency())));
}

}  // namespace bcache
