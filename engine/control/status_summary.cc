// The summary: is my data safe, is the cache helping, and is it big enough?
#include <fmt/core.h>

#include <cmath>

#include "engine/base/text.h"
#include "engine/control/status.h"
#include "engine/io/backing.h"

namespace bcache {
namespace {

// Left out if there is nothing to say.
std::string headed(std::string_view heading, const std::string& text) {
  return text.empty() ? "" : fmt::format("{:<11}{}\n", std::string(heading) + ":", text);
}

template <typename Predicate>
auto count_volumes(const CacheReadings& readings, const Predicate& is_counted) {
  return std::ranges::count_if(
      readings.volumes, [&](const VolumeReadings& volume) { return is_counted(volume.now); });
}

bool is_backed(const Readings& volume) { return !volume.flag("thin"); }

// Is my data safe?

std::string writeback_outlook(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  const auto any_dirty = [&](const char* name, bool value) {
    return count_volumes(readings, [&](const Readings& volume) {
             return volume.flag("dirty_data") && volume.flag(name) == value;
           }) != 0;
  };
  if (!total.flag("running")) return "no server is running";
  if (any_dirty("backing_answers", false) ||
      (!total.flag("backing_answers") && !any_dirty("attached", true)))
    return "writeback waits for the backing";
  if (total.flag("retired")) return "the cache has failed, and the rest is tried again and again";
  if (any_dirty("disputed", true)) return "writeback has stopped: see the warning";
  if (total.flag("writeback_failing"))
    return "writeback is failing: " + total.human("writeback_error");
  if (!any_dirty("writable", true)) return "writeback waits for a writable client or a drain";
  if (!total.flag("writeback_throughput")) return "writeback is resting; a drain starts it now";
  return fmt::format("about {} left at {}", total.human("writeback_time_left"),
                     total.human("writeback_throughput"));
}

std::string backing_line(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  const std::string state = total.text("state");
  if (total.flag("outdated")) return "unknown";
  if (count_volumes(readings, is_backed) == 0) {
    if (total.flag("was_retired") && !total.flag("running"))
      return "complete: nothing dirty was left in the cache";
    if (total.flag("retired")) return "not cached: requests pass through";
    if (!total.flag("running")) return "none";
    return readings.volumes.empty() ? "not opened yet" : "none has been opened";
  }
  if (total.flag("backing_complete")) return fmt::format("complete ({})", state);
  const std::string dirty =
      fmt::format("{} is dirty; {}", total.human("dirty_data"), writeback_outlook(readings));
  if (state != "inconsistent") return "NOT complete: " + dirty;
  return "INCONSISTENT: it was served without the cache that had its newest data, so check its "
         "filesystem" +
         (total.flag("dirty_data") ? ". Also, " + dirty : "");
}

std::string handover_line(const std::string& title, const std::string& state) {
  return state == "offered" ? title + " is on offer to another host, and is written through"
         : state == "handed over"
             ? title + " has been handed over; this server's clients get errors"
         : state == "waiting"  ? title + " is another host's until a client writes to it here"
         : state == "arriving" ? title + " has just been taken, and is cached in a moment"
                               : "";
}

// What losing the cache would cost a journaled backing.
std::string recovery_lines(const CacheReadings& readings) {
  std::string lines;
  for (const VolumeReadings& volume : readings.volumes) {
    const Readings& now = volume.now;
    const std::string title = backing_title(now.text("name"));
    if (!now.text("takeover").empty())
      lines += headed(
          "Takeover",
          fmt::format("{} {} {}", title,
                      now.flag("writable") ? "was taken over"
                                           : "has not been written, but is shown as if taken over",
                      now.human("takeover")));
    lines += headed("Handover", handover_line(title, now.text("handover")));
    if (!now.flag("journaled") || !now.flag("dirty_data") || now.flag("disputed")) continue;
    lines += headed(
        "Journal",
        fmt::format("without this cache, {} can be taken over as it was {} ago; {} to go out",
                    title, human_duration(std::ceil(now.number("backing_age"))),
                    count_of(static_cast<uint64_t>(now.number("epochs_waiting")), "epoch")));
  }
  return lines;
}

// With several volumes, their table has it.
std::string disk_line(const CacheReadings& readings) {
  if (readings.volumes.size() != 1 || !is_backed(readings.volumes.front().now)) return "";
  const Readings& volume = readings.volumes.front().now;
  std::string line = fmt::format("{} ({})", describe_backing_of(volume), volume.human("size"));
  if (!volume.text("name").empty()) line += ", as " + describe_export(volume.text("name"));
  if (!volume.text("id").empty()) line += ", with bcache-id " + volume.human("id");
  const std::string voucher = volume.text("vouched_by");
  return line + (voucher == "nothing"
                     ? "; nothing vouches for it, so each start drops its clean data"
                     : "; vouched for by its " + voucher);
}

std::string thin_line(const CacheReadings& readings) {
  const auto thin = count_volumes(readings, std::not_fn(is_backed));
  if (thin == 0) return "";
  return fmt::format("{} in {} exists nowhere else", readings.total.now.human("thin_data"),
                     count_of(static_cast<uint64_t>(thin), "thin volume"));
}

std::string outage_lines(const CacheReadings& readings) {
  const auto line = [](const std::string& name, const Readings& volume) -> std::string {
    const auto* const state = std::ranges::find(kBackingStateNames, volume.text("backing_state"));
    BackingHealth health{static_cast<BackingState>(state - kBackingStateNames.begin())};
    if (health.state == BackingState::kOk) return "";
    if (!volume.flag("backing_answers"))
      health.outage = from_seconds(volume.number("backing_outage"));
    return headed(health.outage ? "OUTAGE" : "Link", describe(backing_title(name), health));
  };
  std::string lines;
  for (const VolumeReadings& volume : readings.volumes)
    lines += line(volume.now.text("name"), volume.now);
  if (lines.empty()) lines = line("", readings.total.now);
  if (!readings.total.now.flag("offline")) return lines;
  return lines + headed("OFFLINE", "only what is cached is served, until the backing is reached");
}

std::string warning_lines(const CacheReadings& readings) {
  std::string lines;
  for (const VolumeReadings& volume : readings.volumes) {
    const std::string name = volume.now.text("name");
    const std::string warning = volume.now.human("writeback_warning");
    if (warning.empty()) continue;
    lines += headed("WARNING", name.empty() ? warning : describe_export(name) + ": " + warning);
  }
  return lines;
}

std::string mirror_line(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  if (total.flag("outdated")) {
    return headed(
        "OUTDATED",
        "the mirror went on without this half, so all of this is old. Name the other half");
  }
  if (!total.flag("degraded")) {
    if (readings.devices.size() < 2) return "";
    return headed("Mirror",
                  readings.is_other_half_unseen
                      ? "both halves were good when it was last used; --mirror checks the other"
                      : "both halves are good");
  }
  const auto is_rebuilding = [](const Readings& device) {
    return device.text("state") == "rebuilding";
  };
  if (total.flag("running") && std::ranges::any_of(readings.devices, is_rebuilding))
    return headed("DEGRADED", "the mirror's second half is being rebuilt");
  return headed("DEGRADED", "the mirror has only one good half, and takes no dirty data until " +
                                advise_new_mirror_half(subject_of(readings)) + " has rebuilt it");
}

std::string error_line(const Readings& total) {
  std::string line;
  for (const char* name : {"io_errors", "checksum_errors", "backing_errors", "writeback_errors"}) {
    if (!total.flag(name)) continue;
    line += fmt::format("{}{} {}", line.empty() ? "" : ", ", name, total.human(name));
  }
  return line;
}

std::string safety_lines(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  std::string out = headed("Backing", backing_line(readings)) + recovery_lines(readings);
  out += headed("Thin", thin_line(readings));
  if (total.flag("dirty_data_given_up")) {
    out += headed("GIVEN UP",
                  "dirty data was given up by force. Its backing lacks it: check that filesystem");
  }
  out += outage_lines(readings);
  out += warning_lines(readings);
  out += headed("RETIRED", total.human("retired_because"));
  if (total.flag("was_retired") && !total.flag("running"))
    out +=
        headed("RETIRED", "errors took it out of service under its last server; check the device");
  return out + mirror_line(readings) + headed("Errors", error_line(total));
}

// Is the cache helping?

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
  const Readings& now = total.now;
  if (!now.flag("read_bytes")) return "nothing has been read yet";
  std::string line = fmt::format("{} of the data read ({} of {}), and {} of {}",
                                 now.human("served_data_percent"), now.human("hit_bytes"),
                                 now.human("read_bytes"), now.human("served_reads_percent"),
                                 count_of(static_cast<uint64_t>(now.number("reads")), "read"));
  const Readings& lately = total.recent.front();
  if (lately.flag("read_bytes") && lately.number("read_bytes") != now.number("read_bytes"))
    line += fmt::format("; lately {} of the data", lately.human("served_data_percent"));
  return line;
}

std::string bypass_line(const Readings& total) {
  if (!total.flag("bypassed")) return "nothing";
  constexpr std::array<std::pair<const char*, const char*>, 5> kReasons = {{
      {"bypassed_by_reason.sequential", "as sequential (see sequential-cutoff)"},
      {"bypassed_by_reason.congested", "while the cache was congested"},
      {"bypassed_by_reason.mode", "because of the mode"},
      {"bypassed_by_reason.full", "for lack of room for dirty data"},
      {"bypassed_by_reason.failed", "because the cache failed"},
  }};
  std::string line;
  for (const auto& [name, why] : kReasons) {
    if (!total.flag(name)) continue;
    line += fmt::format("{}{} {}", line.empty() ? "" : ", ", total.human(name), why);
  }
  return line;
}

std::string benefit_lines(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  if (!total.flag("running")) return "";
  std::string out = headed("Hits", hit_line(readings.total));
  out += headed("Bypassed", bypass_line(total));
  out += headed("Saved", fmt::format("{} and {} requests at the backing",
                                     total.human("saved_bytes"), total.human("saved_requests")));
  if (total.flag("profile_left"))
    out += headed("Profile", total.human("profile_left") + " is still to be loaded");
  return out + headed("Filling", fill_line(total));
}

// Is it big enough?

std::string space_line(const Readings& total) {
  const double percent = total.number("cache_full_percent");
  std::string line =
      fmt::format("{}: {} of data in {}",
                  percent < 100 ? fmt::format("{:.0f}% full", std::floor(percent)) : "full",
                  total.human("cached_data"), total.human("capacity"));
  if (total.flag("pinned_data"))
    line += fmt::format(", {} of it pinned", total.human("pinned_data"));
  if (total.flag("disks_set_aside"))
    line += fmt::format("; earlier disks set aside: {}", total.human("disks_set_aside"));
  return percent < 100 ? line : line + "; new data evicts old";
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
  // The line on hits covers all reads, and these figures only the recent ones that did not bypass.
  const double of_all = total.number("served_reads_percent");
  if (std::abs(hits(kPresentSize) - of_all) >= 2) {
    const bool many_bypass = std::abs(total.number("cache_hit_ratio") - of_all) >= 2;
    line += fmt::format(" (lately {:.0f}%{})", hits(kPresentSize),
                        many_bypass ? ", without the reads that bypass" : "");
  }
  return line;
}

std::string server_line(const Readings& total) {
  if (!total.flag("running")) {
    return total.flag("stopped_cleanly") ? "not running"
                                         : "not running; the last one did not stop cleanly";
  }
  const std::string doing = total.flag("stopping")  ? "stopping"
                            : total.flag("retired") ? "passing requests through"
                                                    : "in " + total.human("cache_mode") + " mode";
  return fmt::format("process {}, up {}, {}, with {}", total.human("pid"), total.human("uptime"),
                     doing, count_of(static_cast<uint64_t>(total.number("clients")), "client"));
}

}  // namespace

std::string status_summary(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  std::string out = safety_lines(readings) + benefit_lines(readings);
  if (!total.flag("retired"))
    out += headed("Cache", space_line(total)) + headed("Size", size_line(total));
  out += headed("Disk", disk_line(readings)) + headed("Label", total.human("label")) +
         headed("Server", server_line(total));
  if (readings.volumes.size() > 1) out += "\n" + status_volumes(readings);
  return out;
}

std::string status_of_wait(const CacheReadings& readings) {
  const Readings& total = readings.total.now;
  const auto is_silent = [](const VolumeReadings& volume) {
    return !volume.now.flag("backing_answers");
  };
  if (const auto silent = std::ranges::find_if(readings.volumes, is_silent);
      !total.flag("backing_answers")) {
    return backing_title(silent == readings.volumes.end() ? "" : silent->now.text("name")) +
           ", which does not answer\n";
  }
  if (total.flag("writeback_failing"))
    return "writeback, which is failing: " + total.human("writeback_error") + "\n";
  return "";
}

}  // namespace bcache
