// The commands that go to a server if there is one.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/control/client.h"
#include "engine/control/status.h"
#include "engine/control/volume_commands.h"
#include "engine/profile/profile_file.h"
#include "engine/profile/profile_text.h"
#include "tools/console.h"
#include "tools/nbd_client.h"
#include "tools/progress_meter.h"
#include "tools/target.h"

namespace bcache {
namespace {

Status print_answer(const Result<std::string>& answer) {
  TRY(answer);
  return print_output(*answer);
}

// The control socket comes second, since it would not wait while a slow backing is attached.
Status drain_as_client(const Invocation& invocation, const std::string& uri) {
  ProgressMeter meter(invocation);
  const Result<NbdHandle> client = connect_to_nbd(uri, meter.callback());
  if (!client) return meter.conclude(client.error().during("--connect"));
  const auto server = require_server(invocation);
  TRY(server);
  return meter.conclude(
      print_answer(call_server(*server, request_of(invocation), meter.callback())));
}

}  // namespace

Status run_in_server(const Invocation& invocation) {
  const auto server = require_server(invocation);
  TRY(server);
  return ask_server(*server, invocation, request_of(invocation));
}

Status run_status(const Invocation& invocation) {
  ControlRequest request = request_of(invocation);
  request.command = "status";
  return either_way(invocation, request, [&]() -> Status {
    const Result<CacheReport> report = report_offline(invocation);
    TRY(report);
    TRY(print_answer(answer_status(readings_of_stopped(*report), request.arguments)));
    const std::string commands = report->is_outdated ? "" : how_to_drain(invocation, *report);
    if (request.arguments.front() != "summary" || commands.empty()) return {};
    const char* aim =
        commands.starts_with("nbdkit") ? "complete the backing" : "keep the dirty data";
    return print_output(fmt::format("\nTo {}:\n  {}\n", aim, commands));
  });
}

Status run_show(const Invocation& invocation) {
  std::optional<std::string> label = describe_label(invocation.cache);
  if (!label) label = describe_journal(invocation.cache);
  return label ? print_output(*label) : run_status(invocation);
}

Status run_get(const Invocation& invocation) {
  return either_way(invocation, request_of(invocation), [&]() -> Status {
    const auto readings = read_offline(invocation);
    TRY(readings);
    return print_answer(answer_get(*readings, nullptr, invocation.arguments));
  });
}

Status run_set(const Invocation& invocation) {
  // Also `set CACHE NAME VALUE`, as one would write to sysfs.
  const std::vector<std::string>& words = invocation.arguments;
  Invocation joined = invocation;
  if (words.size() == 2 && words[0].find('=') == std::string::npos) {
    joined.arguments = {words[0] + "=" + words[1]};
  }
  if (words.size() == 3 && words[1] == "=") joined.arguments = {words[0] + "=" + words[2]};
  return run_in_server(joined);
}

Status run_profile(const Invocation& invocation) {
  const auto server = require_server(invocation);
  TRY(server);
  const Result<std::string> text = call_server(*server, request_of(invocation), {});
  TRY(print_answer(text));
  if (text->find(kCutShortComment) != std::string::npos) {
    print_notice(
        "the profile was cut short, and lacks the later reads. A larger bcache-memory lets the "
        "next server record more");
  }
  return {};
}

// The file is read here, with the user's rights and not the server's.
Status run_warm(const Invocation& invocation) {
  if (!invocation.profile) return run_in_server(invocation);
  const std::string path = *invocation.profile == "-" ? "/dev/stdin" : *invocation.profile;
  ProgressMeter meter(invocation);
  const Result<Profile> profile =
      read_profiles({&path, 1}, print_notice, invocation.timeout.value_or(kProfilePipeTimeout));
  // --timeout and Ctrl-C end the wait for a pipe too.
  if (!meter.callback()(0_B, 0_B)) return meter.conclude(Error{ECANCELED, ""});
  TRY(profile);
  const auto server = require_server(invocation);
  TRY(server);
  ControlRequest request = request_of(invocation);
  request.command = "warm from";
  TRY(meter.conclude(
      call_server(*server, request, meter.callback(), print_profile(*profile)).status()));
  return profile->is_cut_short ? Error{EFBIG, cut_short_notice()} : Status();
}

Status run_drain(const Invocation& invocation) {
  if (invocation.connect) {
    const auto server = find_server(invocation);
    TRY(server);
    if (*server) return drain_as_client(invocation, *invocation.connect);
  }
  return either_way(invocation, request_of(invocation), [&]() -> Status {
    const Result<CacheReport> report = report_offline(invocation);
    TRY(report);
    const CacheReadings readings = readings_of_stopped(*report);
    const Readings& total = readings.total.now;
    if (report->is_outdated)
      return Error{ESTALE,
                   "the mirror went on without this half, which cannot tell what is dirty. Name "
                   "the other half"};
    if (total.flag("dirty_data")) {
      return Error{kNoServer,
                   fmt::format("{} is dirty, and no server is running on {}. To finish:\n  {}",
                               total.human("dirty_data"), printable(invocation.cache),
                               how_to_drain(invocation, *report))};
    }
    if (!total.flag("backing_complete"))
      return Error{kNoServer,
                   "nothing is dirty, but the backing was served without the cache that had its "
                   "newest data, and lacks that"};
    // The half of a mirror that was not named may be the newer one, and dirty.
    return invocation.mirror ? Status() : require_whole_mirror(invocation, readings);
  });
}

Status run_volume(const Invocation& invocation) {
  const ControlRequest request = request_of(invocation);
  return either_way(invocation, request, [&] {
    return change_offline(
        invocation, [&](OpenCache& cache) { return run_volume_command(*cache.set, request); });
  });
}

Status run_attach(const Invocation& invocation) {
  return either_way(invocation, request_of(invocation), [&]() -> Status {
    if (!invocation.force) {
      return Error{kNoServer,
                   "no server is running. A server attaches its backing by itself. --force "
                   "has the next one accept whatever backing it is given, and write the dirty data "
                   "to it: give that only for this cache's own disk"};
    }
    return change_offline(invocation, [&](OpenCache& cache) -> Status {
      const auto volume = choose_volume(cache.set->report(), invocation.volume);
      TRY(volume);
      return cache.set->attacher().accept_any_backing(volume->name);
    });
  });
}

Status run_detach(const Invocation& invocation) {
  return either_way(invocation, request_of(invocation), [&] {
    return change_offline(invocation, [&](OpenCache& cache) -> Status {
      const CacheReport report = report_stopped(*cache.set);
      if (report.volumes.empty() && !invocation.volume) return {};
      const auto volume = choose_volume(report, invocation.volume);
      TRY(volume);
      if (volume->thin)
        return Error{EINVAL,
                     "a thin volume has no backing to detach; " +
                         advise("volume remove", {invocation.subject().paths, volume->name}) +
                         " removes it"};
      if (volume->dirty && !invocation.force) {
        return Error{kNoServer,
                     fmt::format("{} is dirty, and no server is running. Give --force to lose "
                                 "it, or save it first:\n  {}",
                                 human_size(volume->dirty), how_to_drain(invocation, report))};
      }
      TRY(cache.set->catalog().remove(volume->name, invocation.force));
      if (volume->dirty) print_notice("dropped " + human_size(volume->dirty) + " of dirty data");
      return {};
    });
  });
}

}  // namespace bcache
