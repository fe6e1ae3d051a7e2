// The forms of status that are for people.
#include <fmt/core.h>

#include <cmath>

#include "engine/base/text.h"
#include "engine/control/status.h"
#include "engine/io/backing.h"

namespace bcache {
namespace {

using TextRow = std::vector<std::string>;

// Left out if there is nothing to say.
std::string headed(std::string_view heading, const std::string& text) {
  return text.empty() ? "" : fmt::format("{:<11}{}\n", std::string(heading) + ":", text);
}

size_t characters_in(const std::string& utf8) {
  return static_cast<size_t>(
      std::count_if(utf8.begin(), utf8.end(), [](char byte) { return (byte & 0xc0) != 0x80; }));
}

std::string in_columns(const std::vector<TextRow>& rows) {
  std::vector<size_t> widths(rows.front().size());
  for (const TextRow& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], characters_in(row[i]));
  }
  std::string out;
  for (const TextRow& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      out += row[i] + std::string(widths[i] - characters_in(row[i]) + 2, ' ');
    }
    out.erase(out.find_last_not_of(' ') + 1);
    out += '\n';
  }
  return out;
}

bool writeback_can_run(const CacheReadings& readings) {
  return std::any_of(readings.volumes.begin(), readings.volumes.end(), [](const auto& volume) {
    return volume.now.flag("dirty_data") && volume.now.flag("attached") &&
           volume.now.flag("writable");
  });
}

std::string writeback_outlook(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  if (!total.flag("running")) return "no server is running";
  const bool is_cut_off = std::ranges::any_of(readings.volumes, [](const auto& volume) {
    return volume.now.flag("dirty_data") && !volume.now.flag("backing_answers");
  });
  if (is_cut_off) return "writeback waits for the backing";
  if (total.flag("writeback_failing")) {
    return "writeback is failing: " + total.human("writeback_error");
  }
  if (!writeback_can_run(readings)) return "writeback waits for a writable client or a drain";
  if (!total.flag("writeback_throughput")) return "writeback is resting; a drain starts it now";
  return fmt::format("about {} left at {}", total.human("writeback_time_left"),
                     total.human("writeback_throughput"));
}

std::string outage_lines(const CacheReadings& readings) {
  const auto line = [](const std::string& name, const Readings& volume) -> std::string {
    if (volume.flag("backing_answers")) return "";
    const Duration outage = from_seconds(volume.number("backing_outage"));
    return headed("OUTAGE", no_answer(backing_title(name), outage).message);
  };
  std::string lines;
  for (const VolumeReadings& volume : readings.volumes)
    lines += line(volume.now.text("name"), volume.now);
  return lines.empty() ? line("", readings.total.now) : lines;
}

std::string backing_line(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  const std::string state = total.text("state");
  if (total.flag("backing_complete")) return fmt::format("complete ({})", state);
  if (state == "inconsistent") {
    return fmt::format("INCONSISTENT: it was forced to run without its cache; {} is dirty",
                       total.human("dirty_data"));
  }
  return fmt::format("NOT complete: {} is dirty; {}", total.human("dirty_data"),
                     writeback_outlook(readings));
}

std::string fill_line(const Readings& total) {
  const std::string state = total.text("fill_state");
  if (state == "off") return "";
  if (state == "complete") return "complete: the disk is wholly local";
  if (state == "waiting") return "it waits for a backing to be opened";
  if (state == "checking") return "checking what is cached";
  std::string line =
      fmt::format("{:.0f}% local, {} to go", std::floor(total.number("fill_percent")),
                  total.human("fill_left"));
  if (state == "no room") return line + "; stopped, since the cache has no unused space";
  if (state == "paused") {
    return line + (total.flag("backing_answers") ? "; paused while the disk is not being cached"
                                                 : "; it waits for the backing");
  }
  if (!total.text("fill_error").empty()) {
    line += "; a part is failing: " + total.human("fill_error");
  } else if (total.flag("fill_throughput")) {
    line += fmt::format("; about {} left at {}", total.human("fill_time_left"),
                        total.human("fill_throughput"));
  }
  if (total.number("fill_left") > total.number("fill_room"))
    line += fmt::format("; it may not fit: only {} is unused", total.human("fill_room"));
  return line;
}

std::string hit_line(const VolumeReadings& total) {
  const auto lookups = [](const Readings& counts) {
    return counts.number("cache_hits") + counts.number("cache_misses");
  };
  if (lookups(total.now) == 0) return "no reads through the cache yet";
  std::string line =
      fmt::format("{} of {:.0f} reads", total.now.human("cache_hit_ratio"), lookups(total.now));
  if (const Readings& lately = total.recent.front(); lookups(lately) != 0) {
    line += fmt::format("; {} in the last five minutes", lately.human("cache_hit_ratio"));
  }
  return line;
}

std::string size_line(const Readings& total) {
  if (!total.flag("running"))
    return "only a running server can tell whether a larger cache would help";
  const std::string verdict = total.text("size_verdict");
  if (verdict == "unknown") return "too few reads so far to tell whether a larger cache would help";

  constexpr size_t kHalf = kPresentSize - 2;
  constexpr size_t kTwice = kPresentSize + 2;
  constexpr size_t kFourTimes = kPresentSize + 4;
  const auto size = [&](size_t point) {
    const ByteCount present(static_cast<uint64_t>(total.number("cache_size")));
    return human_size(present * kCurveSizes[point] / 100);
  };
  const auto is_known = [&](size_t point) {
    return total[predicted_hits_name(point)].value != StatisticValue();
  };
  const auto hits = [&](size_t point) { return total.number(predicted_hits_name(point)); };
  const auto ratio_at = [&](size_t point) {
    return fmt::format("at {} the hit ratio would be {:.0f}%", size(point), hits(point));
  };
  const auto also_at = [&](size_t point) {
    return fmt::format(", at {} {:.0f}%", size(point), hits(point));
  };

  if (verdict == "more data") {
    const auto data = [&](size_t point) { return total.number(predicted_data_name(point)); };
    return fmt::format(
        "{} could serve {:.0f}% of the data read, and {} {:.0f}%, against {:.0f}% now",
        size(kTwice), data(kTwice), size(kFourTimes), data(kFourTimes), data(kPresentSize));
  }
  std::string line;
  if (verdict == "more hits") {
    line = (is_known(kHalf) ? ratio_at(kHalf) + also_at(kTwice) : ratio_at(kTwice)) +
           also_at(kFourTimes);
  } else {
    line = verdict == "not full" ? "a larger cache would not help: this one has not filled"
                                 : "a larger cache would not help";
    if (!is_known(kHalf)) return line;
    line += "; " + ratio_at(kHalf);
  }
  // The line on hits covers all reads, and these figures only the recent ones.
  if (std::abs(hits(kPresentSize) - total.number("cache_hit_ratio")) >= 2)
    line += fmt::format(" (lately {:.0f}%)", hits(kPresentSize));
  return line;
}

std::string bypass_line(const Readings& total) {
  if (!total.flag("bypassed")) return "nothing";
  constexpr std::array<std::pair<const char*, const char*>, 5> kReasons = {{
      {"bypassed_by_reason.sequential", "as sequential (see sequential-cutoff)"},
      {"bypassed_by_reason.congested", "while the cache was congested"},
      {"bypassed_by_reason.mode", "because of the mode"},
      {"bypassed_by_reason.full", "while the cache was full"},
      {"bypassed_by_reason.failed", "because the cache failed"},
  }};
  std::string line;
  for (const auto& [name, why] : kReasons) {
    if (!total.flag(name)) continue;
    line += fmt::format("{}{} {}", line.empty() ? "" : ", ", total.human(name), why);
  }
  return line;
}

std::string error_line(const Readings& total) {
  std::string line;
  for (const char* name : {"io_errors", "checksum_errors", "backing_errors", "writeback_errors"}) {
    if (!total.flag(name)) continue;
    line += fmt::format("{}{} {}", line.empty() ? "" : ", ", name, total.human(name));
  }
  return line;
}

std::string server_line(const Readings& total) {
  if (total.flag("running")) {
    return fmt::format("process {}, up {}, in {} mode", total.human("pid"), total.human("uptime"),
                       total.human("cache_mode"));
  }
  return total.flag("stopped_cleanly") ? "not running"
                                       : "not running; the last one did not stop cleanly";
}

std::string space_line(const Readings& total) {
  std::string line = fmt::format("{} of {} in use, {} available", total.human("cached_data"),
                                 total.human("capacity"), total.human("cache_available_percent"));
  if (total.flag("pinned_data")) line += fmt::format(", {} pinned", total.human("pinned_data"));
  return line;
}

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

std::string status_summary(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  std::string out = headed("Backing", backing_line(readings)) + outage_lines(readings);
  if (total.flag("offline"))
    out += headed("OFFLINE", "only what is cached is served, until the backing has been reached");
  if (total.flag("profile_left"))
    out += headed("Profile", total.human("profile_left") + " is still to be loaded");
  out += headed("Filling", fill_line(total));
  if (total.flag("running")) {
    out += headed("Hits", hit_line(readings.total));
    out += headed("Bypassed", bypass_line(total));
    out += headed("Saved", fmt::format("{} and {} requests at the backing",
                                       total.human("saved_bytes"), total.human("saved_requests")));
  }
  out += headed("WARNING", total.human("writeback_warning"));
  out += headed("RETIRED", total.human("retired_because"));
  if (total.flag("degraded")) {
    out +=
        headed("DEGRADED",
               total.flag("running")
                   ? "the mirror has only one good device"
                   : "the other half of the mirror is out of date, or was not named with --mirror");
  }
  out += headed("Errors", error_line(total));
  out += headed("Cache", space_line(total));
  if (!total.flag("retired")) out += headed("Size", size_line(total));
  out += headed("Label", total.human("label"));
  out += headed("Server", server_line(total));
  if (readings.volumes.size() > 1) out += "\n" + status_volumes(readings);
  return out;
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
      {"EXPORT", "KIND", "SIZE", "STATE", "DIRTY", "USED", "HITS", "LABEL"}};
  for (const VolumeReadings& each : readings.volumes) {
    const Readings& volume = each.now;
    const std::string backed = volume.flag("attached") ? volume.human("cache_mode") : "cached";
    rows.push_back({volume.text("name").empty() ? "(default)" : volume.human("name"),
                    volume.flag("thin") ? "thin" : backed, volume.human("size"),
                    volume.human("state"), volume.human("dirty_data"),
                    volume.flag("thin") ? volume.human("thin_data") : "-",
                    volume.human("cache_hit_ratio"), volume.human("label")});
  }
  return in_columns(rows);
}

}  // namespace bcache
