// The tables of status, for people.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/control/status.h"

namespace bcache {
namespace {

std::string all_of(const std::string& title, const Readings& readings) {
  std::vector<TextRow> rows;
  for (const Reading& reading : readings.all) {
    rows.push_back({"", std::string(reading.statistic->name), reading.human()});
  }
  return fmt::format("\n{}\n{}", title, in_columns(rows));
}

std::string window_table(const VolumeReadings& volume) {
  std::vector<TextRow> rows = {{"Windows"}};
  for (const TimeWindow& window : kTimeWindows) rows.front().emplace_back(window.name);
  for (const Reading& reading : volume.recent.front().all) {
    const std::string name(reading.statistic->name);
    TextRow& row = rows.emplace_back(TextRow{"  " + name});
    for (const Readings& window : volume.recent) row.push_back(window.human(name));
  }
  return "\n" + in_columns(rows);
}

std::string distribution_table(const std::vector<DistributionReading>& distributions) {
  std::vector<TextRow> rows = {{"Histograms", "count", "mean", "p50", "p99", "max"}};
  for (const DistributionReading& each : distributions) {
    const auto human = [&](double amount) { return Reading{each.statistic, amount}.human(); };
    rows.push_back({"  " + std::string(each.statistic->name), std::to_string(each.count),
                    human(each.mean()), human(each.quantile(0.5)), human(each.quantile(0.99)),
                    human(each.quantile(1))});
  }
  return "\n" + in_columns(rows);
}

}  // namespace

std::string backing_in(std::string_view served_as) {
  // The first word names this filter, by a path that may be quoted.
  const size_t end = served_as.find(served_as.starts_with("--filter='") ? "' " : " ");
  return end == std::string_view::npos ? ""
                                       : printable(served_as.substr(served_as.find(' ', end) + 1));
}

std::string describe_backing_of(const Readings& volume) {
  const std::string backing = backing_in(volume.text("served_as"));
  return backing.empty() ? "not recorded" : backing;
}

std::string status_in_full(const CacheReadings& readings) {
  std::string out = status_summary(readings) + all_of("Totals", readings.total.now) +
                    window_table(readings.total) + distribution_table(readings.distributions);
  out += "\nPriority quantiles\n ";
  for (const uint32_t priority : readings.priority_quantiles) out += fmt::format(" {}", priority);
  out += '\n';
  for (const VolumeReadings& volume : readings.volumes) out += all_of("Volume", volume.now);
  for (const Readings& device : readings.devices) out += all_of("Device", device);
  return out;
}

std::string status_layout(const CacheReadings& readings) {
  std::vector<TextRow> rows;
  for (const char* name : {"uuid", "label", "format_version", "capacity", "nbuckets", "bucket_size",
                           "block_size", "btree_node_size", "journal_size", "state"}) {
    rows.push_back({name, readings.total.now.human(name)});
  }
  std::vector<TextRow> devices = {{"DEVICE", "STATE", "BUCKETS", "UUID"}};
  for (const Readings& device : readings.devices) {
    devices.push_back({device.text("path").empty() ? "-" : device.human("path"),
                       device.human("state"), device.human("nbuckets"), device.human("uuid")});
  }
  const std::string out = in_columns(rows) + "\n" + in_columns(devices);
  return readings.volumes.empty() ? out : out + "\n" + status_volumes(readings);
}

std::string status_volumes(const CacheReadings& readings) {
  std::vector<TextRow> rows = {
      {"EXPORT", "KIND", "SIZE", "STATE", "DIRTY", "USED", "HITS", "LABEL", "BACKING"}};
  for (const VolumeReadings& each : readings.volumes) {
    const Readings& volume = each.now;
    const std::string backed = volume.flag("attached") ? volume.human("cache_mode") : "cached";
    rows.push_back({volume.text("name").empty() ? "(default)" : volume.human("name"),
                    volume.flag("thin") ? "thin" : backed, volume.human("size"),
                    volume.human("state"), volume.human("dirty_data"),
                    volume.flag("thin") ? volume.human("thin_data") : "-",
                    volume.flag("read_bytes") ? volume.human("served_data_percent") : "-",
                    volume.text("label").empty() ? "-" : volume.human("label"),
                    volume.flag("thin") ? "none" : describe_backing_of(volume)});
  }
  return in_columns(rows);
}

}  // namespace bcache
