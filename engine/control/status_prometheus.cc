// Prometheus's text format, by its conventions: base units in names, ratios from 0 to 1, text as
// the labels of an info metric, and neither totals nor windows, which a query makes.
#include <fmt/core.h>

#include "engine/control/status.h"

namespace bcache {
namespace {

constexpr std::string_view kFamilyMark = "_by_";

// `value` is printable.
std::string metric_label(std::string_view name, std::string_view value) {
  std::string escaped;
  for (const char letter : value) {
    if (letter == '\\' || letter == '"') escaped += '\\';
    escaped += letter;
  }
  return fmt::format("{}=\"{}\"", name, escaped);
}

bool only_rises(Measure measure) {
  return measure == Measure::kEventCount || measure == Measure::kByteCount;
}

std::string_view unit_suffix(Measure measure) {
  switch (measure) {
    case Measure::kBytes:
    case Measure::kByteCount:
      return "_bytes";
    case Measure::kBytesPerSecond:
      return "_bytes_per_second";
    case Measure::kPercent:
      return "_ratio";
    case Measure::kSeconds:
      return "_seconds";
    default:
      return "";
  }
}

std::string metric_name(const Statistic& statistic, std::string_view prefix = "") {
  std::string_view stem = statistic.name.substr(0, statistic.name.find('.'));
  for (const std::string_view unit : {"_bytes", "_percent", "_ratio"}) {
    if (stem.ends_with(unit)) stem.remove_suffix(unit.size());
  }
  return fmt::format("bcache_{}{}{}{}", prefix, stem, unit_suffix(statistic.measure),
                     only_rises(statistic.measure) ? "_total" : "");
}

// For "x_by_y.z", `,y="z"`.
std::string family_label(std::string_view name) {
  const size_t dot = name.find('.');
  if (dot == std::string_view::npos) return "";
  const size_t key = name.find(kFamilyMark) + kFamilyMark.size();
  return "," + metric_label(name.substr(key, dot - key), name.substr(dot + 1));
}

// The cache, a volume or a device.
struct MetricSource {
  std::string labels;
  const Readings* readings;
};

class MetricWriter {
 public:
  // All `sources` have the same statistics.
  void write(std::string_view kind, const std::vector<MetricSource>& sources) {
    if (sources.empty()) return;
    const std::string info = fmt::format("bcache_{}_info", kind);
    introduce(info, "gauge", fmt::format("The {}'s state and names, as labels.", kind));
    for (const MetricSource& source : sources) sample(info, text_labels(source), "1");

    const std::vector<Reading>& columns = sources.front().readings->all;
    for (size_t i = 0; i < columns.size(); ++i) {
      const Statistic& statistic = *columns[i].statistic;
      if (statistic.measure == Measure::kText) continue;
      for (const MetricSource& source : sources) write(source.labels, source.readings->all[i]);
    }
  }

  // Totals that no query could make. They have names of their own, so that sums leave them out.
  void write_overall(const std::string& labels, const Readings& totals) {
    for (const Reading& reading : totals.all) {
      if (reading.statistic->measure != Measure::kText) write(labels, reading, "overall_");
    }
  }

  void write(const std::string& labels, const DistributionReading& distribution) {
    const std::string name = metric_name(*distribution.statistic);
    introduce(name, "histogram", distribution.statistic->help);
    // Bins below a sector or half a microsecond would be series that never move.
    constexpr size_t kFirstBin = 9;
    uint64_t seen = 0;
    for (size_t i = 0; i < distribution.bins.size(); ++i) {
      seen += distribution.bins[i].count;
      if (i < kFirstBin) continue;
      const bool last = i + 1 == distribution.bins.size();
      const std::string bound = last ? "+Inf" : fmt::format("{}", distribution.bins[i].up_to);
      sample(name + "_bucket", labels + "," + metric_label("le", bound), std::to_string(seen));
    }
    sample(name + "_sum", labels, fmt::format("{}", distribution.sum));
    sample(name + "_count", labels, std::to_string(distribution.count));
  }

  void write(const std::string& labels, const std::vector<uint32_t>& priorities) {
    const std::string name = "bcache_priority";
    for (size_t i = 0; i < priorities.size(); ++i) {
      introduce(name, "gauge", "Priorities of data buckets, from the least to the greatest.");
      sample(name, labels + "," + metric_label("rank", std::to_string(i)),
             std::to_string(priorities[i]));
    }
  }

  const std::string& text() const { return text_; }

 private:
  static std::string text_labels(const MetricSource& source) {
    std::string labels = source.labels;
    for (const Reading& reading : source.readings->all) {
      // Metrics are read by more people than the command line is.
      if (std::holds_alternative<std::string>(reading.value) &&
          reading.statistic->name != "served_as")
        labels += "," + metric_label(reading.statistic->name, reading.exact());
    }
    return labels;
  }

  void write(const std::string& labels, const Reading& reading, std::string_view prefix = "") {
    if (reading.value == StatisticValue()) return;
    const Statistic& statistic = *reading.statistic;
    const std::string name = metric_name(statistic, prefix);
    introduce(name, only_rises(statistic.measure) ? "counter" : "gauge", statistic.help);
    std::string value = reading.exact();
    if (statistic.measure == Measure::kFlag) value = std::get<bool>(reading.value) ? "1" : "0";
    if (statistic.measure == Measure::kPercent) {
      value = fmt::format("{:g}", std::get<double>(reading.value) / 100);
    }
    sample(name, labels + family_label(statistic.name), value);
  }

  void introduce(const std::string& name, std::string_view type, std::string_view help) {
    if (name == current_) return;
    current_ = name;
    text_ += fmt::format("# HELP {0} {1}\n# TYPE {0} {2}\n", name, help, type);
  }

  void sample(const std::string& name, const std::string& labels, const std::string& value) {
    text_ += fmt::format("{}{{{}}} {}\n", name, labels, value);
  }

  std::string text_;
  std::string current_;
};

}  // namespace

std::string status_prometheus(const CacheReadings& readings) {
  const std::string cache = metric_label("cache", readings.cache.text("uuid"));
  std::vector<MetricSource> volumes;
  for (const VolumeReadings& volume : readings.volumes) {
    volumes.push_back(
        {cache + "," + metric_label("volume", volume.now["name"].exact()), &volume.now});
  }
  std::vector<MetricSource> devices;
  for (const Readings& device : readings.devices) {
    devices.push_back({cache + "," + metric_label("device", device.text("uuid")), &device});
  }

  MetricWriter writer;
  writer.write("cache", {MetricSource{cache, &readings.cache}});
  writer.write("volume", volumes);
  writer.write_overall(cache, readings.forecast);
  writer.write("device", devices);
  writer.write(cache, readings.priority_quantiles);
  for (const DistributionReading& distribution : readings.distributions) {
    writer.write(cache, distribution);
  }
  return writer.text();
}

}  // namespace bcache
