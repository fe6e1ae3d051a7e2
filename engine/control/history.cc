#include "engine/control/history.h"

namespace bcache {

bool CounterHistory::is_due(size_t window, TimePoint now) const {
  const std::deque<Sample>& samples = samples_[window];
  return samples.empty() || now - samples.back().taken >= kTimeWindows[window].span / kSteps;
}

bool CounterHistory::wants_sample(TimePoint now) const { return is_due(0, now); }

void CounterHistory::sample(TimePoint now, const std::vector<VolumeReport>& volumes) {
  for (size_t window = 0; window < kTimeWindows.size(); ++window) {
    if (!is_due(window, now)) continue;
    std::deque<Sample>& samples = samples_[window];
    // The first sample stands for the moment when all counters were zero.
    const bool first = samples.empty();
    Sample& latest = samples.emplace_back(Sample{now, {}});
    if (first) continue;
    for (const VolumeReport& volume : volumes) latest.volumes[volume.name] = volume.counters;
    while (now - samples[1].taken >= kTimeWindows[window].span) samples.pop_front();
  }
}

RecentCounts CounterHistory::recent(const VolumeReport& volume) const {
  RecentCounts recent;
  recent.fill(volume.counters);
  for (size_t window = 0; window < kTimeWindows.size(); ++window) {
    if (samples_[window].empty()) continue;
    const auto& oldest = samples_[window].front().volumes;
    const auto then = oldest.find(volume.name);
    if (then == oldest.end()) continue;
    for (size_t i = 0; i < volume.counters.items.size(); ++i) {
      // A count that has gone down belongs to a new volume of the same name.
      uint64_t& count = recent[window].items[i];
      if (count >= then->second.items[i]) count -= then->second.items[i];
    }
  }
  return recent;
}

}  // namespace bcache
