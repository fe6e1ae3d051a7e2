// The value of every statistic at one moment: what each form of `status` is made from.
#pragma once

#include "engine/base/advice.h"
#include "engine/base/result.h"
#include "engine/control/history.h"
#include "engine/control/statistics_table.h"

namespace bcache {

struct Reading {
  const Statistic* statistic;
  StatisticValue value;

  // In its unit, as `get` prints it; and rounded, with the unit, for people. Safe for a terminal.
  std::string exact() const;
  std::string human() const;
};

// In the order of the tables.
struct Readings {
  std::vector<Reading> all;

  const Reading* find(std::string_view name) const;
  // The name must be there. A value that is not known is 0, false or empty.
  const Reading& operator[](std::string_view name) const;
  double number(std::string_view name) const;
  bool flag(std::string_view name) const { return number(name) != 0; }
  std::string text(std::string_view name) const;
  std::string human(std::string_view name) const { return (*this)[name].human(); }
};

struct VolumeReadings {
  Readings now;
  std::array<Readings, kTimeWindows.size()> recent;
};

// In bytes or seconds.
struct DistributionReading {
  struct Bin {
    double up_to;
    uint64_t count;
  };

  const Statistic* statistic;
  uint64_t count = 0;
  double sum = 0;
  std::vector<Bin> bins = {};  // Always the same ones; the last also takes all above it.

  double mean() const { return count == 0 ? 0 : sum / static_cast<double>(count); }
  // The upper bound of the bin that holds it.
  double quantile(double share) const;
};

struct CacheReadings {
  Readings cache;        // What is true of the cache and its server alone.
  VolumeReadings total;  // The sums over volumes and over devices, and `cache` again.
  Readings forecast;     // That of all volumes together. `total` has it too.
  std::vector<VolumeReadings> volumes;
  std::vector<Readings> devices;
  std::vector<DistributionReading> distributions;
  std::vector<uint32_t> priority_quantiles;
  bool is_other_half_unseen = false;
};

// `mode` is that of a volume with none of its own.
CacheReadings take_readings(CacheReport report, const ServerReport& server, Mode mode,
                            const CounterHistory& history);

// The cache, for advice.
Subject subject_of(const CacheReadings& readings);
Subject subject_of(const CacheReport& report, const std::string& volume = {});
// The commands that finish a drain when no server is running, one for each dirty export.
std::string drain_commands(const CacheReport& report, std::string_view separator);

// The volume with that export name. The error lists those that there are.
Result<VolumeReport> volume_named(const CacheReport& report, const std::string& name);
// The same, but without a name it is the only volume.
Result<VolumeReport> choose_volume(const CacheReport& report,
                                   const std::optional<std::string>& name);
// Leaves only the volume named, if one is.
Status narrow_report(CacheReport& report, const std::optional<std::string>& name);

// "the export", "export 'a'".
std::string describe_export(const std::string& name);

}  // namespace bcache
