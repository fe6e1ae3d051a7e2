// What each volume counted in the last five minutes, hour and day.
#pragma once

#include <deque>
#include <map>

#include "engine/store/report.h"

namespace bcache {

using VolumeCounts = Counters<VolumeCounter>::Snapshot;

struct TimeWindow {
  std::string_view name;
  Duration span;
};

inline constexpr std::array<TimeWindow, 3> kTimeWindows = {{
    {"five_minute", std::chrono::minutes(5)},
    {"hour", std::chrono::hours(1)},
    {"day", std::chrono::hours(24)},
}};

using RecentCounts = std::array<VolumeCounts, kTimeWindows.size()>;

// A window is the difference from an earlier sample of the counters, so requests pay nothing for
// it. It slides in tenths, and so reaches back up to a tenth further than its span. Not
// thread-safe.
class CounterHistory {
 public:
  bool wants_sample(TimePoint now) const;
  void sample(TimePoint now, const std::vector<VolumeReport>& volumes);
  RecentCounts recent(const VolumeReport& volume) const;
  void clear() { samples_ = {}; }

 private:
  static constexpr size_t kSteps = 10;

  struct Sample {
    TimePoint taken;
    std::map<std::string, VolumeCounts> volumes;
  };

  bool is_due(size_t window, TimePoint now) const;

  std::array<std::deque<Sample>, kTimeWindows.size()> samples_;
};

}  // namespace bcache
