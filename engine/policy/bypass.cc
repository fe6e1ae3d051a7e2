#include "engine/policy/bypass.h"

namespace bcache {
namespace {

constexpr ByteCount kDefaultCutoff = 4_MiB;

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

}  // namespace

Bypass decide_bypass(const Settings& settings, const BypassInput& input) {
  ByteCount cutoff = settings.sequential_cutoff.get();
  if (cutoff == kAutoSize) {
    const bool worth_a_copy =
        !input.is_write && input.backing_is_slow && input.cache_has_unused_space;
    cutoff = worth_a_copy ? 0_B : kDefaultCutoff;
  }
  const ByteCount average = settings.sequential_average.get() ? input.run.average : 0_B;
  if (cutoff && std::max(input.run.length, average) > cutoff) return Bypass::kSequential;
  return is_congested(settings, input) ? Bypass::kCongested : Bypass::kNo;
}

}  // namespace bcache
