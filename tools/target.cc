#include "tools/target.h"

#include <fmt/core.h>

#include <thread>

#include "engine/base/text.h"
#include "engine/control/client.h"
#include "engine/control/socket.h"
#include "engine/io/holder.h"
#include "tools/console.h"
#include "tools/progress_meter.h"

namespace bcache {
namespace {

// A server locks its cache a little before it listens, and holds it a little longer.
constexpr Duration kSearchInterval = std::chrono::milliseconds(50);
constexpr int kSearches = 60;

}  // namespace

Result<FileDescriptor> find_server(const Invocation& invocation) {
  for (int attempt = 1;; ++attempt) {
    auto search = connect_to_server(invocation.cache);
    TRY(search);
    if (search->connection) return std::move(search->connection);
    const std::optional<Holder> holder = find_holder(invocation.cache);
    if (!holder) {
      if (!search->saw_stranger) return FileDescriptor();
      // Another user's process is hidden from us. Only the lock tells a server from a pretender.
      const auto device = AioDevice::open(invocation.cache, Access::kExclusiveReadOnly);
      if (device) return FileDescriptor();
      if (device.error().code != EBUSY) return device.error();
      if (attempt == 1) continue;  // A server that restarts is missing for a moment.
      return Error{EACCES, fmt::format("permission denied: another user's server holds {}, and "
                                       "only that user and root may control it",
                                       invocation.cache)};
    }
    if (holder->command == "bcachectl" || attempt == kSearches) {
      return Error{EBUSY, fmt::format("{} is in use by {} (process {}), which has no control "
                                      "socket here; a server may be starting, stopping, or in "
                                      "another network namespace",
                                      invocation.cache, holder->command, holder->pid)};
    }
    std::this_thread::sleep_for(kSearchInterval);
  }
}

Result<FileDescriptor> require_server(const Invocation& invocation) {
  auto server = find_server(invocation);
  if (!server || *server) return server;
  const auto devices =
      open_cache_devices(quiet_runtime(), {invocation.cache}, Access::kUnlockedReadOnly);
  if (!devices && (devices.error().code == EEXIST || devices.error().code == ENODATA))
    return Error{kNoServer, "no server is running there: " + devices.error().message};
  return Error{kNoServer, fmt::format("no server is running on {}, and {} needs one",
                                      printable(invocation.cache), invocation.command)};
}

ControlRequest request_of(const Invocation& invocation) {
  ControlRequest request{invocation.command, invocation.arguments, invocation.volume};
  request.force = invocation.force;
  if (invocation.offset && invocation.length) {
    request.range = ByteRange::at(*invocation.offset, *invocation.length);
  }
  return request;
}

Status ask_server(const FileDescriptor& server, const Invocation& invocation,
                  const ControlRequest& request) {
  ProgressMeter meter(invocation);
  const auto output = call_server(server, request, meter.callback());
  Status outcome = output.status();
  // A server that stops with dirty data reports EIO, and exits all the same.
  if (request.command == "stop" && (outcome || outcome.error().code == EIO)) {
    const Status exited = await_server_exit(server, meter.callback());
    if (outcome) outcome = exited;
  }
  TRY(meter.conclude(outcome));
  return print_output(*output);
}

Status either_way(const Invocation& invocation, const ControlRequest& request,
                  const std::function<Status()>& offline) {
  const auto server = find_server(invocation);
  TRY(server);
  return *server ? ask_server(*server, invocation, request) : offline();
}

CacheReport report_stopped(CacheSet& cache) {
  CacheReport report = cache.report();
  for (VolumeReport& volume : report.volumes) {
    if (volume.dirty && !report.is_outdated) cache.catalog().check_owner(volume);
  }
  return report;
}

Result<CacheReport> report_offline(const Invocation& invocation) {
  FileNoteStore notes;
  const Settings settings;
  const auto cache =
      open_cache(quiet_runtime(), notes, invocation.paths(), Access::kUnlockedReadOnly, settings);
  TRY(cache);
  CacheReport report = report_stopped(*cache->set);
  TRY(narrow_report(report, invocation.volume));
  report.names_one_half = !invocation.mirror;
  return report;
}

CacheReadings readings_of_stopped(const CacheReport& report) {
  return take_readings(report, {}, {}, {});
}

Result<CacheReadings> read_offline(const Invocation& invocation) {
  const Result<CacheReport> report = report_offline(invocation);
  TRY(report);
  return readings_of_stopped(*report);
}

Status require_whole_mirror(const Invocation& invocation, const CacheReadings& readings) {
  for (const Readings& device : readings.devices) {
    if (device.text("state") != "missing" || invocation.degraded) continue;
    return Error{ENODEV, fmt::format("{} is half of a mirror; name the other device with --mirror, "
                                     "or give --degraded if it is lost",
                                     invocation.cache)};
  }
  return {};
}

Status change_offline(const Invocation& invocation, const CacheChange& change,
                      const CacheChange& afterwards) {
  FileNoteStore notes;
  const Settings settings;
  auto cache = open_cache(tool_runtime(), notes, invocation.paths(), Access::kExclusive, settings);
  TRY(cache);
  TRY(require_whole_mirror(invocation, readings_of_stopped(cache->set->report())));
  // Also after a failure, which may have come half way, so that the next start finds a clean stop.
  const Status changed = change(*cache);
  const Status stopped = cache->set->stop();
  TRY(changed);
  TRY(stopped);
  return afterwards ? afterwards(*cache) : Status();
}

std::string how_to_drain(const Invocation& invocation, CacheReport report) {
  report.names_one_half = !invocation.degraded;  // A --mirror that is not there may be a slip.
  return drain_commands(report, "\n  ");
}

}  // namespace bcache
