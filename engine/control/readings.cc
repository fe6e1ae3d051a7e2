#include "engine/control/readings.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/control/values.h"

namespace bcache {
namespace {

BackingHealth worse_of(const BackingHealth& one, const BackingHealth& other) {
  return std::tie(one.outage, one.state) < std::tie(other.outage, other.state) ? other : one;
}

template <typename Report>
void read_table(Readings& into, std::span<const StatisticOf<Report>> table, const Report& report) {
  for (const auto& statistic : table) into.all.push_back({&statistic, statistic.read(report)});
}

template <typename Counts>
void add_counts(Counts& total, const Counts& more) {
  for (size_t i = 0; i < total.items.size(); ++i) total.items[i] += more.items[i];
}

void add_fill(FillReport& total, const FillReport& more) {
  total.state = std::max(total.state, more.state);
  total.size += more.size;
  total.left += more.left;
  total.room = std::max(total.room, more.room);
  total.throughput += more.throughput;
  if (total.error.empty()) total.error = more.error;
}

VolumeReport sum_volumes(const CacheReport& report, Mode mode) {
  VolumeReport total;
  const bool unused = report.volumes.empty() && report.retirement.empty();
  total.state = unused ? VolumeState::kClean : VolumeState::kNoCache;
  total.mode = report.volumes.size() == 1 ? report.volumes.front().mode : mode;
  for (const VolumeReport& volume : report.volumes) {
    total.state = std::max(total.state, volume.state);
    total.dirty += owed_to_backing(volume);
    if (volume.thin) total.thin_total += volume.dirty;
    total.disputed |= volume.disputed;
    total.dirty_target += volume.dirty_target;
    total.pinned += volume.pinned;
    total.writeback_rate += volume.writeback_rate;
    total.writeback_throughput += volume.writeback_throughput;
    total.writeback_unsent +=
        volume.writeback_unsent ? volume.writeback_unsent : owed_to_backing(volume);
    if (total.writeback_error.empty()) total.writeback_error = volume.writeback_error;
    total.health = worse_of(total.health, volume.health);
    if (total.warning.empty()) total.warning = volume.warning;
    total.offline |= volume.offline;
    total.reserved += volume.reserved;
    total.epochs_waiting += volume.epochs_waiting;
    if (volume.behind_since)
      total.behind_since =
          std::min(*volume.behind_since, total.behind_since.value_or(WallTime::max()));
    total.profile_left += volume.profile_left;
    add_fill(total.fill, volume.fill);
    add_counts(total.counters, volume.counters);
    total.reuse.add(volume.reuse);
  }
  return total;
}

// Nothing is known of how much is cached of a volume that is not attached.
void add_pending_preload(VolumeReport& total, const CacheReport& report,
                         const ServerReport& server) {
  const auto backed = std::ranges::count(report.volumes, false, &VolumeReport::thin);
  const auto attached = std::ranges::count_if(
      report.volumes, [](const VolumeReport& volume) { return !volume.thin && volume.attached; });
  if (attached == 0) total.profile_left = server.profile_size;
  if (server.fills && (attached == 0 || attached < backed))
    total.fill.state = std::max(total.fill.state, FillState::kWaiting);
}

DeviceReport sum_devices(const CacheReport& report) {
  DeviceReport total;
  for (const DeviceReport& device : report.devices) {
    total.buckets += device.buckets;
    add_counts(total.counters, device.counters);
  }
  return total;
}

void read_volume(VolumeReadings& into, VolumeReport volume, const RecentCounts& recent) {
  read_table(into.now, volume_statistics(), volume);
  read_table(into.now, forecast_statistics(), forecast_sizes(volume.reuse));
  for (size_t window = 0; window < recent.size(); ++window) {
    volume.counters = recent[window];
    for (const auto& statistic : volume_statistics()) {
      if (!is_windowed(statistic)) continue;
      into.recent[window].all.push_back({&statistic, statistic.read(volume)});
    }
  }
}

DistributionReading read_distribution(const Statistic& statistic,
                                      const Histogram::Snapshot& histogram) {
  const double per_unit = statistic.measure == Measure::kSeconds ? 1e9 : 1;
  DistributionReading reading{.statistic = &statistic,
                              .sum = static_cast<double>(histogram.sum) / per_unit};
  for (size_t bin = 0; bin < histogram.bins.size(); ++bin) {
    reading.count += histogram.bins[bin];
    reading.bins.push_back(
        {static_cast<double>(uint64_t{1} << bin) / per_unit, histogram.bins[bin]});
  }
  return reading;
}

// The mode belongs to a server, and is not stored.
void forget_mode(VolumeReadings& volume) {
  for (Reading& reading : volume.now.all) {
    if (reading.statistic->name == "cache_mode") reading.value = {};
  }
}

double as_number(const StatisticValue& value) {
  if (const auto* whole = std::get_if<uint64_t>(&value)) return static_cast<double>(*whole);
  if (const auto* real = std::get_if<double>(&value)) return *real;
  return value == StatisticValue(true) ? 1 : 0;
}

std::string list_exports(const CacheReport& report) {
  constexpr size_t kMostListed = 10;
  if (report.volumes.empty()) return "it has none yet";
  std::string list = "it has";
  for (size_t i = 0; i < std::min(report.volumes.size(), kMostListed); ++i) {
    list += fmt::format("{} '{}'", i == 0 ? "" : ",", printable_name(report.volumes[i].name));
  }
  return report.volumes.size() > kMostListed ? list + " and more" : list;
}

}  // namespace

std::string Reading::exact() const {
  if (const auto* text = std::get_if<std::string>(&value)) {
    // The others may be messages, whose names have been escaped already.
    const std::string_view name = statistic->name;
    return name == "name" || name == "label" || name == "id" ? printable_name(*text)
                                                             : printable(*text);
  }
  if (const auto* flag = std::get_if<bool>(&value)) return *flag ? "true" : "false";
  if (const auto* whole = std::get_if<uint64_t>(&value)) return std::to_string(*whole);
  if (const auto* real = std::get_if<double>(&value)) return fmt::format("{}", *real);
  return "";
}

std::string Reading::human() const {
  if (value == StatisticValue()) return "-";
  const double amount = as_number(value);
  switch (statistic->measure) {
    case Measure::kFlag:
      return amount != 0 ? "yes" : "no";
    case Measure::kBytes:
    case Measure::kByteCount:
      return human_size(ByteCount(static_cast<uint64_t>(amount)));
    case Measure::kBytesPerSecond:
      return human_size(ByteCount(static_cast<uint64_t>(amount))) + "/s";
    case Measure::kPercent:
      return fmt::format("{:.1f}%", amount);
    case Measure::kSeconds:
      return human_duration(amount);
    default:
      return exact();
  }
}

const Reading* Readings::find(std::string_view name) const {
  for (const Reading& reading : all) {
    if (reading.statistic->name == name) return &reading;
  }
  return nullptr;
}

const Reading& Readings::operator[](std::string_view name) const {
  const Reading* const reading = find(name);
  INVARIANT(reading != nullptr);
  return *reading;
}

double Readings::number(std::string_view name) const { return as_number((*this)[name].value); }

std::string Readings::text(std::string_view name) const {
  const auto* const text = std::get_if<std::string>(&(*this)[name].value);
  return text != nullptr ? *text : "";
}

double DistributionReading::quantile(double share) const {
  uint64_t seen = 0;
  for (const Bin& bin : bins) {
    seen += bin.count;
    if (seen > 0 && static_cast<double>(seen) >= share * static_cast<double>(count)) {
      return bin.up_to;
    }
  }
  return 0;
}

CacheReadings take_readings(CacheReport report, const ServerReport& server, Mode mode,
                            const CounterHistory& history) {
  CacheReadings readings;
  readings.is_other_half_unseen = is_other_half_unseen(report);
  // Attached volumes know this, and the others will when they are.
  const auto put_in_force = [&](Mode& chosen) {
    if (is_degraded(report) && chosen == Mode::kWriteback) chosen = Mode::kWritethrough;
  };
  put_in_force(mode);
  for (VolumeReport& volume : report.volumes) put_in_force(volume.mode);
  read_table(readings.cache, server_statistics(), server);
  read_table(readings.cache, cache_statistics(), report);

  RecentCounts recent_total{};
  for (const VolumeReport& volume : report.volumes) {
    const RecentCounts recent = history.recent(volume);
    for (size_t i = 0; i < recent.size(); ++i) add_counts(recent_total[i], recent[i]);
    read_table(readings.volumes.emplace_back().now, volume_properties(), volume);
    read_volume(readings.volumes.back(), volume, recent);
  }
  for (const DeviceReport& device : report.devices) {
    read_table(readings.devices.emplace_back(), device_properties(), device);
    read_table(readings.devices.back(), device_statistics(), device);
  }

  VolumeReport total = sum_volumes(report, mode);
  total.health = worse_of(total.health, server.health);
  add_pending_preload(total, report, server);
  read_volume(readings.total, total, recent_total);
  read_table(readings.forecast, forecast_statistics(), forecast_sizes(total.reuse));
  read_table(readings.total.now, device_statistics(), sum_devices(report));
  for (const Reading& reading : readings.cache.all) readings.total.now.all.push_back(reading);

  if (!server.running) {
    forget_mode(readings.total);
    for (VolumeReadings& volume : readings.volumes) forget_mode(volume);
  }

  for (const DistributionStatistic& statistic : distribution_statistics()) {
    readings.distributions.push_back(
        read_distribution(statistic, report.histograms[statistic.which]));
  }
  readings.priority_quantiles = report.priority_quantiles;
  return readings;
}

Subject subject_of(const CacheReadings& readings) {
  Subject subject;
  for (const Readings& device : readings.devices) {
    if (!device.text("path").empty()) subject.paths.push_back(device.text("path"));
  }
  return subject;
}

Subject subject_of(const CacheReport& report, const std::string& volume) {
  Subject subject{.volume = volume};
  for (const DeviceReport& device : report.devices) {
    if (!device.path.empty()) subject.paths.push_back(device.path);
  }
  return subject;
}

std::string drain_commands(const CacheReport& report, std::string_view separator) {
  std::string lines;
  for (const VolumeReport& volume : report.volumes) {
    if (!owed_to_backing(volume)) continue;
    if (!lines.empty()) lines += separator;
    Serving serving = volume.serving();
    serving.lacks_other_half = is_other_half_unseen(report);
    lines += drain_command(subject_of(report, volume.name), serving);
  }
  return lines;
}

Result<VolumeReport> volume_named(const CacheReport& report, const std::string& name) {
  for (const VolumeReport& volume : report.volumes) {
    if (volume.name == name) return volume;
  }
  return Error{ENOENT, fmt::format("the cache has no volume named '{}'; {}", printable_name(name),
                                   list_exports(report))};
}

Result<VolumeReport> choose_volume(const CacheReport& report,
                                   const std::optional<std::string>& name) {
  if (name) return volume_named(report, *name);
  if (report.volumes.size() == 1) return report.volumes.front();
  if (report.volumes.empty()) return Error{ENOENT, "the cache has no volume yet"};
  return Error{EINVAL, "choose one of the cache's volumes with --export; " + list_exports(report)};
}

Status narrow_report(CacheReport& report, const std::optional<std::string>& name) {
  if (!name) return {};
  const auto volume = volume_named(report, *name);
  TRY(volume);
  report.volumes = {*volume};
  return {};
}

std::string describe_export(const std::string& name) {
  return name.empty() ? "the export" : fmt::format("export '{}'", printable_name(name));
}

}  // namespace bcache
