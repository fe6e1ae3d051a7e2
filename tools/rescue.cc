// The commands for a cache that may be damaged: check and salvage.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/io/storage.h"
#include "engine/offline/check.h"
#include "engine/offline/salvage.h"
#include "tools/console.h"
#include "tools/progress_meter.h"
#include "tools/salvage_target.h"
#include "tools/target.h"

namespace bcache {
namespace {

std::string problem_lines(const std::vector<std::string>& problems) {
  std::string lines;
  for (const std::string& problem : problems) lines += "problem: " + printable(problem) + "\n";
  return lines;
}

std::string lost_lines(const std::vector<LostRange>& lost) {
  std::string lines;
  for (const auto& [volume, range] : lost) {
    lines += fmt::format("lost {} {}{}{}\n", range.begin.value, range.length().value,
                         volume.empty() ? "" : " ", printable(volume));
  }
  return lines;
}

Status print_findings(const CheckReport& report) {
  std::string text = problem_lines(report.problems);
  if (report.problem_count > report.problems.size()) {
    text += fmt::format("and {} more\n", report.problem_count - report.problems.size());
  }
  const char* const verdict = report.repaired             ? "repaired"
                              : report.problem_count != 0 ? "damaged"
                                                          : "no damage";
  return print_output(fmt::format("{}{}checked {} nodes, {} extents and {} of data: {}\n", text,
                                  lost_lines(report.lost), report.nodes, report.extents,
                                  human_size(report.data_read), verdict));
}

Result<SalvageDestination> open_other_than_cache(const Invocation& invocation, ByteCount size) {
  const std::string& name = invocation.arguments.front();
  for (const std::string& path : invocation.paths()) {
    const std::optional<Storage> cache = Storage::of(path);
    const std::optional<Storage> target = Storage::of(name);
    if (cache && target && cache->overlaps(*target)) {
      return Error{EINVAL, "the target is the cache itself"};
    }
  }
  return open_salvage_target(name, size);
}

// A cache too damaged to open cannot say whether it is a mirror.
Status refuse_lone_half(const Invocation& invocation) {
  const auto readings = read_offline(invocation);
  return readings ? require_whole_mirror(invocation, *readings) : Status();
}

}  // namespace

Status run_check(const Invocation& invocation) {
  const auto devices =
      open_cache_devices(tool_runtime(), invocation.paths(),
                         invocation.repair ? Access::kExclusive : Access::kExclusiveReadOnly);
  TRY(devices);
  if (invocation.repair) TRY(refuse_lone_half(invocation));
  FileNoteStore notes;
  ProgressMeter meter(invocation);
  const auto report = check_cache(tool_runtime(), notes, addresses_of(*devices),
                                  {invocation.repair, invocation.force, meter.callback()});
  const Status outcome = meter.conclude(report.status());
  if (!outcome && outcome.error().code == kDamaged) {
    return Error{kFoundDamage, outcome.error().message};
  }
  TRY(outcome);
  TRY(print_findings(*report));
  if (report->repaired || (report->problem_count == 0 && !report->loses_dirty_data)) return {};
  const Subject cache = invocation.subject();
  if (!report->loses_dirty_data) {
    return Error{kFoundDamage,
                 "no dirty data is lost; " +
                     advise("check --repair", cache, invocation.degraded ? "--degraded" : "") +
                     " mends the damage"};
  }
  const std::string next =
      invocation.repair ? "With --force, this command gives up what is lost, which then reads as "
                          "the backing has it"
                        : advise("check --repair", cache, invocation.degraded ? "--degraded" : "") +
                              " says how to go on without it";
  return Error{
      kFoundDamage,
      fmt::format("dirty data is lost, and nothing was changed. {} copies out the rest. {}",
                  advise("salvage", cache, "salvaged.img"), next)};
}

Status run_salvage(const Invocation& invocation) {
  const auto devices =
      open_cache_devices(tool_runtime(), invocation.paths(), Access::kExclusiveReadOnly);
  TRY(devices);
  TRY(refuse_lone_half(invocation));
  FileNoteStore notes;
  ProgressMeter meter(invocation);
  const auto report = salvage_cache(
      tool_runtime(), notes, addresses_of(*devices),
      {invocation.volume, [&](ByteCount size) { return open_other_than_cache(invocation, size); },
       meter.callback(), invocation.force});
  TRY(meter.conclude(report.status()));
  TRY(print_output(fmt::format("{}{}salvaged {}\n", problem_lines(report->unlocated_losses),
                               lost_lines(report->lost), human_size(report->written))));
  if (!report->unlocated_losses.empty()) {
    return Error{kFoundDamage, "writes may be lost beyond any ranges that are listed"};
  }
  if (report->lost.empty()) return {};
  return Error{kFoundDamage, "in the lost ranges the target keeps what it had"};
}

}  // namespace bcache
