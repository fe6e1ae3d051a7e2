#include "engine/policy/bypass.h"

namespace bcache {
namespace {

constexpr ByteCount kDefaultCutoff = 4_MiB;
// Above where writeback begins to run flat out, so that it makes room for more.
constexpr double kMostPressureForStreams = 0.95;
// Streams that have not come back may take one part in so many of a full cache. Writes get more,
// since a client is spared the wait even if they never do.
constexpr uint64_t kShareForLikelyReads = 8;
constexpr uint64_t kShareForLikelyWrites = 2;
constexpr uint64_t kShareForBursts = 4;

// The further the cache is over its threshold, the shorter the runs that go around it: the cutoff
// halves for each quarter of the threshold. An SSD that is slow but still beats the backing is
// not congested.
bool is_congested(const Settings& settings, const BypassInput& input) {
  const Duration threshold =
      input.is_write ? settings.congested_write.get() : settings.congested_read.get();
  if (threshold == Duration::zero() || input.cache_latency <= threshold ||
      input.backing_latency == Duration::zero() || input.backing_latency >= input.cache_latency) {
    return false;
  }
  const int64_t halvings = std::min<int64_t>((input.cache_latency - threshold) * 4 / threshold, 20);
  return input.run.length >= ByteCount(kDefaultCutoff.value >> (halvings + 1));
}

ByteCount length_of(const Settings& settings, const Run& run) {
  return std::max(run.length, settings.sequential_average.get() ? run.average : 0_B);
}

bool is_stream_worth_caching(const BypassInput& input) {
  const StreamOutlook& outlook = input.outlook;
  // The rest of the room for dirty data is for scattered writes, which gain more from it.
  if (input.is_write && outlook.hold_pressure >= kMostPressureForStreams) return false;
  if (outlook.is_back || (outlook.backing_is_slower && outlook.has_unused_space)) return true;
  const auto is_within = [&](uint64_t share) {
    return outlook.prospect.outstanding <= outlook.capacity / share;
  };
  if (outlook.prospect.is_likely_back)
    return is_within(input.is_write ? kShareForLikelyWrites : kShareForLikelyReads);
  return input.is_write && outlook.backing_is_much_slower && is_within(kShareForBursts);
}

}  // namespace

bool is_adaptive_stream(const Settings& settings, const Run& run) {
  return settings.sequential_cutoff.get() == kAutoSize && length_of(settings, run) > kDefaultCutoff;
}

Bypass decide_bypass(const Settings& settings, const BypassInput& input) {
  const ByteCount cutoff = settings.sequential_cutoff.get();
  if (is_adaptive_stream(settings, input.run) ? !is_stream_worth_caching(input)
                                              : cutoff && length_of(settings, input.run) > cutoff) {
    return Bypass::kSequential;
  }
  return is_congested(settings, input) ? Bypass::kCongested : Bypass::kNo;
}

}  // namespace bcache
