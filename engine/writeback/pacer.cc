#include "engine/writeback/pacer.h"

#include <cmath>
#include <utility>

namespace bcache {
namespace {

constexpr Duration kPoll = std::chrono::milliseconds(250);
constexpr Duration kIdleAfter = std::chrono::seconds(1);
constexpr double kShortestSampleSeconds = 0.5;
constexpr double kThroughputMemorySeconds = 10;

}  // namespace

void Pacer::observe(TimePoint now, const DirtyState& state) {
  if (state.dirty && !is_dirty_) {
    became_dirty_ = dirty_since_ = clients_last_seen_ = now;
    sample_ = {now};
    rate_ = {};
  }
  is_dirty_ = static_cast<bool>(state.dirty);
  if (std::exchange(client_requests_, state.client_requests) != state.client_requests) {
    clients_last_seen_ = now;
  }
}

Pace Pacer::decide(TimePoint now, const DirtyState& state) {
  observe(now, state);
  const bool was_metered = metered_;
  const Pace pace = choose(now, state);
  const bool rests = !is_dirty_ || (metered_ ? !rate_.per_second() : pace.wait != Duration::zero());
  if (rests) throughput_ = {};
  if (rests || metered_ != was_metered) sample_ = {now};
  return pace;
}

Pace Pacer::choose(TimePoint now, const DirtyState& state) {
  metered_ = false;
  const bool pressed = is_pressed(state);
  const Pace flat_out{.thorough = true, .yields = !pressed};
  if (state.must_drain) return flat_out;
  if (!settings_.writeback_running.get()) return {.wait = kPoll};
  // Early, so that the sweep has time to get there.
  const Duration max_age = settings_.writeback_max_age.get();
  if (max_age != Duration::zero() && std::max(state.age, now - dirty_since_) >= max_age / 4 * 3)
    return flat_out;
  if (!pressed && now - became_dirty_ < settings_.writeback_delay.get()) return {.wait = kPoll};

  const ByteCount fixed = settings_.writeback_rate.get();
  if (!fixed && (!state.target || now - clients_last_seen_ >= kIdleAfter)) return {};
  if (!fixed && pressed) return {.oldest_first = true, .yields = false};
  metered_ = true;
  rate_.update(now, state.level, state.target, fixed);
  return {.wait = rate_.wait(), .oldest_first = true};
}

void Pacer::note_landed(TimePoint now, ByteCount bytes) {
  const double took = to_seconds(now - sample_.end);
  const double kept = std::exp(-took / kThroughputMemorySeconds);
  sample_ = {now, sample_.bytes * kept + static_cast<double>(bytes.value),
             sample_.seconds * kept + took};
  if (sample_.seconds >= kShortestSampleSeconds)
    throughput_ = ByteCount(static_cast<uint64_t>(sample_.bytes / sample_.seconds));
}

ByteCount Pacer::allowed_rate() const {
  if (const ByteCount fixed = settings_.writeback_rate.get()) return fixed;
  return metered_ && is_dirty_ ? rate_.per_second() : throughput_;
}

}  // namespace bcache
