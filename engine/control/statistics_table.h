// Every statistic, declared once. JSON, Prometheus metrics, the forms for people, `bcachectl get`
// and the manual's test all read these tables. Users parse the names: never change one.
#pragma once

#include <span>

#include "engine/control/statistic.h"
#include "engine/store/report.h"

namespace bcache {

// The process that serves a cache.
struct ServerReport {
  bool running = false;
  uint64_t pid = 0;
  Duration uptime{};
  BackingHealth health;  // See ControlHost::health.
  uint64_t clients = 0;
  bool is_stopping = false;
  // What bcache-warm will do for a volume once that is attached.
  ByteCount profile_size;
  bool fills = false;
};

// Whether a half of a mirror is not there only because it was not named.
bool is_other_half_unseen(const CacheReport& cache);
bool is_degraded(const CacheReport& cache);

struct DistributionStatistic : Statistic {
  Distribution which;
};

std::span<const StatisticOf<ServerReport>> server_statistics();
std::span<const StatisticOf<CacheReport>> cache_statistics();

// What tells one volume or device from another, and what can also be summed over all of them.
std::span<const StatisticOf<VolumeReport>> volume_properties();
std::span<const StatisticOf<VolumeReport>> volume_statistics();
std::span<const StatisticOf<DeviceReport>> device_properties();
std::span<const StatisticOf<DeviceReport>> device_statistics();

// Of a volume, or of all together. Unlike the others, the total cannot be worked out from the
// parts.
std::span<const StatisticOf<SizeForecast>> forecast_statistics();
// The names of a point of the curve, by requests and by bytes. `point` indexes kCurveSizes.
std::string predicted_hits_name(size_t point);
std::string predicted_data_name(size_t point);

// A thin volume's data is all dirty, but no backing waits for it.
inline ByteCount owed_to_backing(const VolumeReport& volume) {
  return volume.thin ? 0_B : volume.dirty;
}

// Those of a volume that are also given for each window of time.
bool is_windowed(const Statistic& statistic);

std::span<const DistributionStatistic> distribution_statistics();

}  // namespace bcache
