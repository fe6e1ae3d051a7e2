#include "engine/control/commands.h"

#include <fmt/core.h>
#include <unistd.h>

#include <thread>

#include "engine/base/parallel.h"
#include "engine/base/text.h"
#include "engine/control/device_commands.h"
#include "engine/control/snapshot_commands.h"
#include "engine/control/status.h"
#include "engine/control/values.h"
#include "engine/control/volume_commands.h"
#include "engine/profile/profile_text.h"
#include "engine/set/cache_set.h"

namespace bcache {
namespace {

Result<std::string> without_output(const Status& status) {
  TRY(status);
  return std::string();
}

ByteCount total_dirty(const CacheReport& report) {
  ByteCount dirty;
  for (const VolumeReport& volume : report.volumes) dirty += owed_to_backing(volume);
  return dirty;
}

Status assign_live(Configuration& configuration, std::string_view assignment) {
  const size_t equals = assignment.find('=');
  if (equals == std::string_view::npos) {
    return Error{EINVAL, fmt::format("'{}' is not NAME=VALUE", printable(assignment))};
  }
  const std::string_view key = assignment.substr(0, equals);
  const auto setting = find_setting(key);
  TRY(setting);
  if ((*setting)->changes != Changes::kLive) {
    return Error{EINVAL, fmt::format("{} cannot change while the server runs", (*setting)->name)};
  }
  return apply_setting(configuration, key, assignment.substr(equals + 1));
}

}  // namespace

Commands::Commands(Runtime& runtime, CacheSet& cache, ControlHost& host,
                   Configuration configuration)
    : runtime_(runtime),
      cache_(cache),
      host_(host),
      at_start_(std::move(configuration)),
      started_(runtime.now()) {}

Result<std::string> Commands::run(const ControlRequest& request, const Progress& progress) {
  const std::string& command = request.command;
  if (command == "status" || command == "get") return look(request);
  if (command == "set") return without_output(set(request));
  if (command == "gc") return without_output(cache_.collect_garbage(progress));
  if (command == "drain") return without_output(drain(request, progress));
  if (command == "detach") return without_output(detach(request, progress));
  if (command == "attach") return without_output(attach(request));
  if (command == "stop") return stop(progress);
  if (command == "restart") return without_output(restart(request, progress));
  if (command == "handover") return without_output(hand_over(request, progress));
  if (command.starts_with("snapshot ")) {
    const bool is_single = at_start_.exports == Exports::kSingle;
    const Result<std::string> name =
        command == "snapshot list" ? std::string() : volume_name(request);
    TRY(name);
    const auto volume = is_single && name->empty() ? std::nullopt : std::optional(*name);
    return run_snapshot_command(cache_, host_, request, volume, progress);
  }
  if (command == "profile") return profile(request);
  if (command == "warm from") return without_output(load_profile(request, progress));
  if (command == "warm" || command == "pin" || command == "unpin" || command == "invalidate") {
    return without_output(act_on_range(request, progress));
  }
  if (is_volume_command(request)) {
    TRY(run_volume_command(cache_, request));
    // So the host knows of it, even if the cache is lost before its first client comes.
    if (command == "volume create") TRY(host_.volume(*request.volume, ControlHost::Use::kRead));
    return std::string();
  }
  if (is_device_command(request)) return without_output(change_devices(request, progress));
  if (command == "clear-stats") {
    clear_statistics();
    return std::string();
  }
  return Error{ENOSYS, fmt::format("unknown command '{}'", printable(command))};
}

void Commands::keep_history() {
  const Lock lock(history_mutex_);
  const TimePoint now = runtime_.now();
  if (history_.wants_sample(now)) history_.sample(now, cache_.report().volumes);
}

Result<std::string> Commands::look(const ControlRequest& request) {
  Lock lock(history_mutex_);
  CacheReport report = cache_.report();
  TRY(narrow_report(report, request.volume));
  const ServerReport server{.running = true,
                            .pid = static_cast<uint64_t>(getpid()),
                            .uptime = runtime_.now() - started_,
                            .health = host_.health(),
                            .clients = host_.clients(),
                            .is_stopping = host_.is_stopping(),
                            .profile_size = host_.profile_size(),
                            .fills = at_start_.warm_all};
  Configuration configuration = configuration_now(report);
  if (request.volume) configuration.settings.mode = report.volumes.front().mode;
  const CacheReadings readings =
      take_readings(report, server, configuration.settings.mode.get(), history_);
  lock.unlock();
  if (request.command == "get") return answer_get(readings, &configuration, request.arguments);
  return answer_status(readings, request.arguments);
}

Configuration Commands::configuration_now(const CacheReport& report) const {
  Configuration now = at_start_;
  now.settings = cache_.settings();
  now.geometry.bucket_size = report.geometry.bucket_size;
  now.geometry.block_size = report.geometry.block_size;
  now.geometry.journal_size = report.geometry.journal_size;
  return now;
}

Status Commands::set(const ControlRequest& request) {
  const Lock lock(settings_mutex_);
  if (request.volume) return set_for_volume(request);
  Configuration wanted;
  wanted.settings = cache_.settings();
  for (const std::string& assignment : request.arguments) TRY(assign_live(wanted, assignment));
  TRY(host_.check_mode(wanted.settings.mode.get()));
  return cache_.reconfigure(wanted.settings);
}

Status Commands::set_for_volume(const ControlRequest& request) {
  std::optional<Mode> mode;
  for (const std::string& assignment : request.arguments) {
    const std::string key = assignment.substr(0, assignment.find('='));
    if (const auto setting = find_setting(key); setting && (*setting)->name != "mode") {
      return Error{EINVAL, "only the mode can be set for one export"};
    }
    if (assignment == key + "=default" && find_setting(key)) {
      mode.reset();
      continue;
    }
    Configuration wanted;
    TRY(assign_live(wanted, assignment));
    mode = wanted.settings.mode.get();
  }
  if (mode) TRY(host_.check_mode(*mode));
  return cache_.catalog().set_mode(*request.volume, mode);
}

void Commands::clear_statistics() {
  const Lock lock(history_mutex_);
  cache_.clear_statistics();
  history_.clear();
}

Status Commands::drain(const ControlRequest& request, const Progress& progress) {
  CacheReport report = cache_.report();
  TRY(narrow_report(report, request.volume));
  // Only its header can tell whether a journaled backing is complete, or has a takeover to finish.
  if (at_start_.backing == BackingKind::kJournaled && at_start_.exports == Exports::kSingle &&
      request.volume.value_or("").empty()) {
    if (report.volumes.empty() || !report.volumes.front().name.empty())
      report.volumes.emplace(report.volumes.begin());
    report.volumes.front().state = VolumeState::kDirty;
  }
  return drain_all(report, progress);
}

// Side by side, so that a volume which hangs or is out of reach keeps no other from being drained.
Status Commands::drain_all(const CacheReport& report, const Progress& progress) {
  std::vector<const VolumeReport*> due;
  for (const VolumeReport& volume : report.volumes) {
    if (needs_drain(volume, report.stopped_cleanly)) due.push_back(&volume);
  }
  std::vector<Task> drains;
  drains.reserve(due.size());
  for (const VolumeReport* state : due) {
    drains.push_back({owed_to_backing(*state), [this, state](const Progress& its) -> Status {
                        const auto volume = host_.volume(state->name, ControlHost::Use::kWrite);
                        TRY(volume);
                        return (*volume)->upkeep().drain(its);
                      }});
  }
  const std::vector<Status> outcomes = run_tasks(runtime_, "bcache-drain", drains, progress);

  std::optional<Error> failure;
  for (size_t i = 0; i < due.size(); ++i) {
    if (outcomes[i]) continue;
    if (outcomes[i].error().code == ECANCELED) return outcomes[i];
    Error error = outcomes[i].error().during("cannot drain " + describe_export(due[i]->name));
    // A client would be refused too.
    if (error.code == ENOTCONN && due[i]->disputed) error.message += ", but " + due[i]->warning;
    failure = failure ? Error{error.code, failure->message + "\n" + error.message} : error;
  }
  if (failure) return *failure;
  return {};
}

bool Commands::needs_drain(const VolumeReport& state, bool stopped_cleanly) const {
  // A clean volume that has taken writes may still have some that its backing has not flushed.
  const bool incomplete =
      state.dirty || state.state >= VolumeState::kDirty || !state.takeover.empty();
  const bool follows_crash =
      at_start_.exports == Exports::kSingle && state.name.empty() && !stopped_cleanly;
  const bool may_be_unflushed = state.attached ? state.writable : follows_crash;
  return !state.thin && (incomplete || may_be_unflushed);
}

Result<std::string> Commands::volume_name(const ControlRequest& request) {
  // A volume that no client has used is not in the report, but the host can attach it.
  if (at_start_.exports == Exports::kSingle && request.volume.value_or("").empty()) {
    return std::string();
  }
  if (at_start_.exports == Exports::kPerName && request.volume) return *request.volume;
  const auto volume = choose_volume(cache_.report(), request.volume);
  TRY(volume);
  return volume->name;
}

Result<std::shared_ptr<Volume>> Commands::backed_volume(const std::string& name,
                                                        ControlHost::Use use) {
  if (cache_.thin_volumes().contains(name))
    return Error{EINVAL, describe_export(name) + " is a thin volume, and has no backing"};
  return host_.volume(name, use);
}

Result<std::shared_ptr<Volume>> Commands::volume_to_load(const std::string& name) {
  auto volume = backed_volume(name, ControlHost::Use::kRead);
  TRY(volume);
  const VolumeReport state = (*volume)->report();
  if (state.mode != Mode::kNone && state.state != VolumeState::kNoCache) return volume;
  return Error{
      EINVAL, describe_export(name) +
                  " is not being cached: it is detached, or in mode none, or the cache is retired"};
}

Result<std::string> Commands::profile(const ControlRequest& request) {
  const auto name = volume_name(request);
  TRY(name);
  if (!name->empty()) TRY(volume_named(cache_.report(), *name));
  return print_profile(cache_.catalog().profile_of(*name));
}

Status Commands::load_profile(const ControlRequest& request, const Progress& progress) {
  const Result<Profile> profile =
      parse_profile(request.arguments.empty() ? "" : request.arguments.back());
  TRY(profile);
  const auto name = volume_name(request);
  TRY(name);
  const auto volume = volume_to_load(*name);
  TRY(volume);
  return (*volume)->warmer().load(*profile, progress);
}

Status Commands::act_on_range(const ControlRequest& request, const Progress& progress) {
  const auto name = volume_name(request);
  TRY(name);
  const bool loads = request.command == "warm" || request.command == "pin";
  const auto held = loads ? volume_to_load(*name) : backed_volume(*name, ControlHost::Use::kRead);
  TRY(held);
  Volume& volume = **held;
  const ByteRange whole{0_B, volume.size()};
  const ByteRange range = request.range.value_or(whole);
  if (!whole.contains(range)) {
    return Error{EINVAL, fmt::format("the range ends at byte {}, but {} has only {}",
                                     range.end.value, describe_export(*name), whole.end.value)};
  }
  if (range.empty()) return {};
  if (request.command == "warm") return volume.warmer().warm(range, progress);
  if (request.command == "pin") return volume.warmer().pin(range, progress);
  if (request.command == "unpin") return volume.warmer().unpin(range);
  return volume.warmer().invalidate(range);
}

Status Commands::detach(const ControlRequest& request, const Progress& progress) {
  const auto name = volume_name(request);
  TRY(name);
  const auto state = volume_named(cache_.report(), *name);
  if (state && !state->thin && (!state->attached || state->offline)) {
    // Its backing may be out of reach, and is not needed if no dirty data is to be kept.
    const bool clean_and_idle = !state->dirty && at_start_.exports == Exports::kPerName;
    if (request.force || clean_and_idle) return cache_.catalog().remove(*name, request.force);
  }
  const auto volume = backed_volume(*name, ControlHost::Use::kWrite);
  TRY(volume);
  return (*volume)->detachment().detach(progress);
}

Status Commands::attach(const ControlRequest& request) {
  const auto name = volume_name(request);
  TRY(name);
  const bool forgets = request.force && !cache_.find(*name);
  if (forgets) TRY(cache_.attacher().accept_any_backing(*name));
  const auto volume = backed_volume(*name, ControlHost::Use::kRead);
  // Then it takes effect when the export's next client connects.
  if (forgets && !volume && volume.error().code == ENOTCONN) return {};
  // A command that has failed must not leave any later backing accepted.
  if (forgets && !volume) TRY(cache_.attacher().accept_any_backing(*name, false));
  TRY(volume);
  TRY((*volume)->marks().still_ours());
  if (request.force) TRY((*volume)->monitor().accept_backing());
  if (const std::string ways = (*volume)->monitor().ways_out(); !ways.empty())
    return Error{ESTALE, ways};
  return (*volume)->detachment().rejoin();
}

Status Commands::change_devices(const ControlRequest& request, const Progress& progress) {
  const std::unique_lock lock(devices_mutex_, std::try_to_lock);
  if (!lock) return Error{EBUSY, "another change to the cache's devices is under way"};
  if (request.command == "mirror add" && !request.arguments.empty()) {
    TRY(host_.check_new_device(request.arguments.front()));
  }
  return run_device_command(host_.cache(), request, Shrinking::kRefused, progress);
}

Status Commands::hand_over(const ControlRequest& request, const Progress& progress) {
  const auto name = volume_name(request);
  TRY(name);
  if (at_start_.backing != BackingKind::kJournaled) {
    return Error{EINVAL,
                 "only a journaled backing can be handed over while it is in use: see JOURNALED "
                 "BACKINGS in nbdkit-bcache-filter(1). To move any other, stop its server first"};
  }
  const auto volume = backed_volume(*name, ControlHost::Use::kWrite);
  TRY(volume);
  Handover& handover = (*volume)->handover();
  return request.arguments.empty() ? handover.offer(progress) : handover.cancel();
}

Status Commands::restart(const ControlRequest& request, const Progress& progress) {
  const std::unique_lock lock(devices_mutex_, std::try_to_lock);
  if (!lock) return Error{EBUSY, "a restart, or a change to the cache's devices, is under way"};
  const auto size = request.arguments.empty() ? std::nullopt : parse_size(request.arguments[0]);
  const Status begun = host_.restart(size.value_or(0_B), progress);
  if (begun) return {};
  return begun.error().during("the server was not restarted");
}

Result<std::string> Commands::stop(const Progress& progress) {
  const bool drains = cache_.settings().on_exit.get() == OnExit::kDrain;
  // Once nbdkit is exiting, its delay and rate filters fail every request, so drain before that
  // too. Whatever this leaves is tried again at exit, and reported below.
  TRY(host_.expect_stop());
  const bool is_single = at_start_.exports == Exports::kSingle;
  CacheReport report = cache_.report();
  std::erase_if(report.volumes, [&](const VolumeReport& volume) {
    const bool is_left_over =
        volume.dirty && !host_.is_read_only() && (volume.attached || is_single);
    return !drains || !(is_left_over || (volume.attached && volume.writable));
  });
  Status drained = drain_all(report, progress);
  if (drained && is_single && host_.clients() != 0) {
    host_.hang_up();
    while (host_.clients() != 0 && progress({}, {}) && host_.health().answers())
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    if (total_dirty(cache_.report())) drained = drain_all(report, progress);
  }
  const BackingHealth health = host_.health();
  const std::string reason = !drained               ? drained.error().message
                             : health.outage        ? describe(backing_title(""), health)
                             : host_.is_read_only() ? "a read-only server does not drain"
                             : !is_single ? "an export is drained only while it has a client"
                                          : "its log says why";
  host_.shut_down();

  ByteCount most;
  ByteCount left;
  do {
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
    left = drains ? total_dirty(cache_.report()) : 0_B;
    most = std::max(most, left);
  } while (progress(most - left, most));

  report = cache_.report();
  left = total_dirty(report);
  if (!left) return std::string();
  const std::string news =
      fmt::format("the server has stopped with {} still dirty{}. To finish:\n  {}",
                  human_size(left), drains ? "; " + reason : "", drain_commands(report, "\n  "));
  if (drains) return Error{EIO, news};
  return news + "\n";
}

}  // namespace bcache
