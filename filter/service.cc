#include "filter/service.h"

#include <fmt/core.h>

#include <set>
#include <thread>

#include "engine/base/text.h"
#include "engine/control/readings.h"
#include "engine/io/read_only_backing.h"
#include "engine/store/assembly.h"
#include "filter/plugin/hooks.h"
#include "filter/plugin/stack_check.h"
#include "filter/process/exit_status.h"
#include "filter/restart.h"

namespace bcache {
namespace {

ThreadModel model_of(int nbdkits) {
  return nbdkits == NBDKIT_THREAD_MODEL_SERIALIZE_CONNECTIONS    ? ThreadModel::kOneConnection
         : nbdkits == NBDKIT_THREAD_MODEL_SERIALIZE_ALL_REQUESTS ? ThreadModel::kOneCall
         : nbdkits == NBDKIT_THREAD_MODEL_SERIALIZE_REQUESTS ? ThreadModel::kOneCallPerConnection
                                                             : ThreadModel::kParallel;
}

// The single export may be one of those disks, and would be served without its dirty data.
Status refuse_dirty_exports(const CacheReport& report) {
  for (const VolumeReport& volume : report.volumes) {
    if (volume.name.empty() || volume.thin || !volume.dirty) continue;
    return Error{ESTALE,
                 fmt::format("the cache has dirty data for {}. Give "
                             "bcache-exports=per-name, or drain it first: {}",
                             backing_title(volume.name),
                             drain_command(subject_of(report, volume.name), volume.serving()))};
  }
  return {};
}

}  // namespace

Service::Service(const Parameters& parameters, Lineage& lineage, NbdSockets& sockets,
                 int thread_model)
    : parameters_(parameters),
      lineage_(lineage),
      sockets_(sockets),
      identifier_(parameters),
      stack_refusal_(check_stack(parameters)),
      thread_model_(model_of(thread_model)) {
  // As a kill, which loses nothing, where going on could commit half a change.
  std::set_new_handler([] {
    log_message(Severity::kError, "out of memory");
    std::_Exit(EXIT_FAILURE);
  });
}

// A filter is not told of -u, so what it will need there is opened now.
void Service::open_state_directory() {
  if (const std::string notice = notes_.fallback_notice(); !notice.empty())
    runtime_.log(Severity::kNotice, notice);
  Status opened = notes_.hold_open();
  if (opened) opened = lock_file_.open(notes_.location());
  if (opened) return;
  runtime_.log(Severity::kError,
               fmt::format("the state directory cannot be written ({}). Without its notes this "
                           "cache takes no dirty data, other servers of the backing go unnoticed, "
                           "and a half that a mirror goes on without could later pass for current. "
                           "Set BCACHE_STATE_DIR to a directory that this user can write",
                           opened.error().message));
}

// Of a single export. What only the plugin can tell is judged when the first client connects.
Result<AttachRequest> Service::look_at_backing() {
  AttachRequest request = identifier_.identify("");
  request.is_read_only = is_read_only_;
  request.is_continued = lineage_.inheritance().exports.contains("");
  identifier_.add_lock(request, lock_file_);
  if (const std::optional<std::string> file = parameters_.plugin.unaltered_file()) {
    // A plain file that cannot be opened is the plugin's to complain of.
    const Result<std::shared_ptr<Backing>> opened = open_file_to_read(*file);
    if (opened) request.backing = *opened;
    if (request.kind != BackingKind::kPlain) TRY(opened);
  }
  return request;
}

Status Service::open_cache() {
  const Configuration& configuration = parameters_.configuration;
  const bool single = configuration.exports == Exports::kSingle;
  TRY(identifier_.check_apart_from_cache(""));
  Result<AttachRequest> request = single ? look_at_backing() : AttachRequest();
  TRY(request);
  const auto suits_a_new_cache = [&]() -> Status {
    TRY(stack_refusal_);
    TRY(check_mode(configuration.settings.mode.get()));
    return precheck_for_new_cache(runtime_, configuration.settings, notes_, *request);
  };

  Result<OpenCache> cache = open_or_create_cache(
      runtime_, notes_, parameters_.cache_paths,
      {configuration.size, {configuration.geometry, configuration.label}, suits_a_new_cache},
      configuration.settings,
      configuration.force_run ? OutdatedHalf::kBelieve : OutdatedHalf::kRefuse);
  TRY(cache);
  cache_ = std::move(*cache);
  if (const CacheReport report = cache_.set->report();
      !stack_refusal_ && !may_drain_through(parameters_, report)) {
    if (drain_commands(report, "").empty()) return stack_refusal_;
    return Error{ESTALE, fmt::format("{}. The cache has dirty data, which that stack could lose. "
                                     "If no safe one takes it, `{}` copies it out",
                                     stack_refusal_.error().message,
                                     salvage_command(subject_of(report, "")))};
  }
  TRY(check_lasts(configuration.settings.mode.get()));
  if (Status guarded = check_guarded(configuration.settings.mode.get()); !guarded) {
    if (drain_commands(cache_.set->report(), "").empty()) return guarded;
    runtime_.log(Severity::kError,
                 "the dirty data is served and written back, but no more is taken: " +
                     guarded.error().message);
  }
  if (!single) return {};
  TRY(refuse_dirty_exports(cache_.set->report()));
  Status accepted = cache_.set->attacher().precheck(*request);
  if (accepted || !lineage_.is_successor()) return accepted;
  // Nobody would start it again. It stays, and each client has the backing judged anew.
  runtime_.log(Severity::kError, accepted.error().message);
  return {};
}

Status Service::try_out() {
  TRY(stack_refusal_);
  TRY(check_mode(parameters_.configuration.settings.mode.get()));
  TRY(identifier_.check_apart_from_cache(""));
  if (parameters_.configuration.exports == Exports::kSingle) TRY(look_at_backing());
  for (const std::string& path : parameters_.cache_paths) {
    if (access(path.c_str(), W_OK) != 0) return file_error("opening", path);
  }
  const auto devices =
      open_cache_devices(runtime_, parameters_.cache_paths, Access::kUnlockedReadOnly);
  TRY(devices);
  return assemble(addresses_of(*devices)).status();
}

Status Service::open() {
  open_state_directory();
  Result<FileDescriptor> exit_file = watch_exit_status(lineage_.take_exit_file());
  TRY(exit_file);
  exit_file_ = std::move(*exit_file);
  TRY(install_hooks(parameters_.plugin, parameters_.configuration.http_validator));
  if (const std::string warning = identifier_.warning_of_format("");
      !warning.empty() && !is_read_only_)
    runtime_.log(Severity::kNotice, warning);
  if (const Status opened = open_cache(); !opened)
    return stack_refusal_ || opened.error().code == ESTALE ? opened : stack_refusal_;
  if (!stack_refusal_) {
    stack_refusal_ = Error{
        EPERM, fmt::format("this server only drains the cache, and serves no client. Run {}, and "
                           "then mend its command: {}",
                           advise("stop", {{parameters_.cache_paths.front()}}),
                           stack_refusal_.error().message)};
    runtime_.log(Severity::kError, stack_refusal_.error().message);
    expect_drain();
  }
  const Configuration& configuration = parameters_.configuration;
  calls().model = thread_model_;
  sources_.emplace(*cache_.set, notes_, parameters_, identifier_, lock_file_, is_read_only_);

  std::vector<std::string> paths;
  for (const auto& device : cache_.devices) paths.push_back(device->name());
  Result<std::unique_ptr<ControlServer>> control =
      ControlServer::bind(runtime_, *cache_.set, *this, configuration, paths);
  TRY(control);
  control_ = std::move(*control);
  return {};
}

void Service::start(nbdkit_backend* backend) {
  sockets_.find_listeners();
  shutdown_.emplace(
      calls(), sockets_,
      Shutdown::Steps{[this] { drain_beside_clients(); },
                      [this](Duration hung_for) { give_up(hung_for); }, [this] { end_process(); }});
  cache_.set->start();
  const Inheritance& inherited = lineage_.inheritance();
  cache_.set->catalog().restore(inherited.choices);
  if (inherited.expects_drain) expect_drain();
  sources_->start(backend, inherited.exports);
  control_->start();
}

// One that has ended must not pass for the disk as it is now, which any other name may lead to.
bool Service::names_a_snapshot(const std::string& name) {
  const bool is_single = parameters_.configuration.exports == Exports::kSingle;
  return name.starts_with('@') && (is_single || name.find('/') != std::string::npos) &&
         !cache_.set->catalog().record_of(name);
}

Status Service::connect(Session& session, const std::string& name, bool read_only) {
  if (names_a_snapshot(name)) {
    Result<SnapshotTable::Handle> opened = cache_.set->snapshots().open(name);
    TRY(opened);
    session.snapshot = std::move(*opened);
    session.offer = {.size = session.snapshot.snapshot->size(),
                     .fast_zero = false,
                     .multi_conn = !parameters_.plugin.has_above("limit")};
    ++clients_;
    return {};
  }
  const PluginProfile& profile = parameters_.plugin;
  const bool is_per_name = parameters_.configuration.exports == Exports::kPerName;
  // A per-name export can be drained only while it has a client.
  if (!is_per_name) TRY(stack_refusal_);
  Result<std::shared_ptr<void>> use = sources_->take_exclusive_use(name);
  TRY(use);
  session.exclusive_use = std::move(*use);
  Result<ExportTable::Handle> handle = sources_->open_for_client(name);
  TRY(handle);
  const ExportHandle& disk = *(session.handle = std::move(*handle));
  if (is_per_name && disk->is_replaced()) {
    return Error{ESTALE, fmt::format("the file of {} was replaced while clients use the old one",
                                     backing_title(name))};
  }
  const Result<Offer> offer = disk->connect(read_only, session.ticket);
  if (!offer && is_per_name && !is_outage(offer.error()))
    return offer.error().during("opening " + backing_title(name));
  TRY(offer);
  if (profile.has_above("retry")) {
    // That filter connects anew, on the same thread, and its client knows nothing of that.
    thread_local OfflineTicket ticket_before_retry;
    TRY(ticket_before_retry.check());
    if (session.ticket) ticket_before_retry = session.ticket;
    session.loss_relay.after_opening();
  }

  session.offer = *offer;
  session.refusal = stack_refusal_;
  session.client.id = ++last_client_id_;
  ++clients_;
  if (!read_only && !cache_.set->thin_volumes().contains(name)) expect_drain();
  // The limit filter would turn away the connections that multi-conn invites.
  session.offer.multi_conn |= !is_per_name && !profile.has_above("limit");
  // They take a fast zero that is declined for a failure, and repeat it for up to a minute.
  if (profile.has_above("retry") || profile.has_above("retry-request"))
    session.offer.fast_zero = false;
  return {};
}

Result<std::shared_ptr<Volume>> Service::volume(const std::string& name, Use use) {
  if (use == Use::kWrite) expect_drain();
  const Result<ExportTable::Handle> handle = sources_->open_for_command(name);
  TRY(handle);
  const Result<Volume*> volume = (**handle)->reach(use == Use::kWrite);
  TRY(volume);
  return std::shared_ptr<Volume>(*handle, *volume);
}

Status Service::check_new_device(const std::string& path) {
  TRY(identifier_.check_apart_from_backings(path));
  if (!is_in_memory(path) || !identifier_.outlasts_a_reboot()) return {};
  return Error{EINVAL, printable(path) +
                           " is in RAM, and would lose its half at a reboot. Name a "
                           "device that lasts"};
}

Status Service::check_mode(Mode mode) {
  TRY(check_lasts(mode));
  return check_guarded(mode);
}

Status Service::check_guarded(Mode mode) {
  const Configuration& configuration = parameters_.configuration;
  const AttachRequest any{.identity = {configuration.id},
                          .kind = configuration.backing,
                          .is_remote = identifier_.is_remote()};
  if (mode != Mode::kWriteback || is_read_only_ || !any.is_unguarded()) return {};
  return Error{
      EINVAL,
      "writeback mode is refused for a plain backing that is no local file or device: another "
      "host could use the disk while it lacks writes, and this one later write old data over "
      "new. Give bcache-backing=journaled, which guards against that (see JOURNALED BACKINGS in "
      "nbdkit-bcache-filter(1)); or bcache-id=NAME, as your word that nothing else writes to the "
      "disk"};
}

Status Service::check_lasts(Mode mode) {
  for (const std::string& path : parameters_.cache_paths) {
    // A device that is missing would be in /dev, which is in RAM.
    const bool is_missing_device =
        path.starts_with("/dev/") && !path.starts_with("/dev/shm/") && !Storage::of(path);
    if (mode != Mode::kWriteback || is_missing_device || !is_in_memory(path) ||
        !identifier_.outlasts_a_reboot())
      continue;
    return Error{EINVAL, fmt::format("the cache {} is in RAM, so in writeback mode a reboot would "
                                     "lose flushed writes and leave the backing incomplete. Put it "
                                     "on a device that lasts, or use bcache-mode=writethrough",
                                     printable(path))};
  }
  return {};
}

Status Service::expect_stop() {
  const std::lock_guard turn(restarting_);
  if (cache_.set->is_restarting()) return Error{EBUSY, "the server is restarting: try again"};
  expect_drain();
  shutdown_->begin();
  return {};
}

void Service::expect_drain() {
  if (is_read_only_) return;
  expects_drain_ = true;
  set_drain_owed(cache_.set->settings().on_exit.get() == OnExit::kDrain);
}

void Service::disconnect(Session& session) {
  if (!session.end()) return;
  --clients_;
  session.loss_relay.before_closing();
  session.handle.reset();
  session.snapshot = {};
  session.exclusive_use.reset();
}

void Service::before_failing(const Error& error) {
  if (is_outage(error) && shutdown_->has_begun()) shutdown_->hang_up();
}

// So that a client which reconnects waits only for what it writes meanwhile.
void Service::drain_beside_clients() {
  using namespace std::chrono_literals;
  const std::vector<VolumeReport> volumes = cache_.set->report().volumes;
  if (std::ranges::none_of(volumes,
                           [](const VolumeReport& each) { return each.dirty && !each.thin; }))
    return;
  // One that has just left may still be counted.
  for (const TimePoint end = runtime_.now() + 100ms; clients_ != 0 && runtime_.now() < end;)
    std::this_thread::sleep_for(1ms);
  if (clients_ != 0) cache_.set->exports().drain_at_exit();
}

Status Service::check_snapshots() {
  TRY(stack_refusal_);
  return check_filters_above(parameters_, kKeepsWrites | kRemembers,
                             "which would be mixed up with a snapshot's");
}

Status Service::restart(ByteCount size, const Progress& progress) {
  const std::lock_guard turn(restarting_);
  const auto parameters = [&] {
    return successors_parameters(parameters_, *cache_.set, size, last_client_id_ != 0);
  };
  const auto check = [&]() -> Result<std::vector<std::string>> {
    if (shutdown_->has_begun()) return Error{ESHUTDOWN, "it is stopping, or restarting already"};
    TRY(stack_refusal_);
    TRY(check_restart(parameters_, lineage_, cache_));
    return parameters();
  };
  Result<std::vector<std::string>> words = check();
  TRY(words);
  std::vector<FileDescriptor> listeners = sockets_.copy_listeners();
  if (listeners.empty()) return Error{ENOTSUP, "it has no socket that a client could reconnect to"};
  if (!std::ranges::all_of(listeners, &FileDescriptor::operator bool))
    return Error::from_errno(EMFILE, "keeping its sockets");
  TRY(lineage_.try_successor(*words, progress));
  TRY(words = check());

  cache_.set->wind_down();
  if (const auto latest = parameters()) words = latest;
  successors_parameters_ = std::move(*words);
  bequest_ = {cache_.set->exports().in_service(), cache_.set->catalog().choices(), expects_drain_};
  listeners_ = std::move(listeners);
  cache_.set->expect_restart();
  shutdown_->begin();
  shutdown_->request();
  return {};
}

void Service::hand_on() {
  if (!cache_.set || !cache_.set->is_restarting()) {
    if (lineage_.is_successor()) sockets_.remove_temporary();
  } else {
    Shutdown::hold_signals();
    const Error failure =
        lineage_.run_successor(successors_parameters_, bequest_, std::move(listeners_), exit_file_);
    runtime_.log(Severity::kError, failure.during("the restart has failed").message);
    std::_Exit(EXIT_FAILURE);
  }
}

void Service::end_process() {
  hand_on();
  exit_now();
}

void Service::give_up(Duration hung_for) {
  cache_.set->call_off_restart();
  runtime_.log(Severity::kError, no_answer("giving up the stop: the backing", hung_for).message);
  if (const Status saved = cache_.set->commit(); !saved)
    runtime_.log(Severity::kError, saved.error().during("saving the last writes").message);
  report_dirty_data();
  warn_of_late_writes();
}

// The channel's fence ends with this process, and the next cannot tell what the remote has queued.
void Service::warn_of_late_writes() {
  if (!calls().activity().is_writing) return;
  runtime_.log(Severity::kError,
               "a write to the backing has not been answered, and may yet arrive there. Before "
               "anything else writes to it, see that its server has finished or been restarted");
}

void Service::stop() {
  if (shutdown_) shutdown_->finish();
  if (Shutdown::has_been_signalled()) cache_.set->call_off_restart();
  cache_.set->exports().drain_at_exit();
  control_->stop();
  cache_.set->exports().release_all();
  report_dirty_data();
  if (const Status stopped = cache_.set->stop(); !stopped) {
    runtime_.log(Severity::kError, stopped.error().during("stopping the cache").message);
  }
  cache_.set->exports().close_all();
  // It could land on top of the successor's writes. If it never ends, the restart is given up.
  while (cache_.set->is_restarting() && calls().activity().is_writing)
    sleep_for(runtime_, std::chrono::milliseconds(10));
  // Else nbdkit would unload the plugin under a call that has not returned.
  if (calls().activity().oldest_call != kNever) {
    warn_of_late_writes();
    end_process();
  }
  shutdown_.reset();
}

Status Service::list_thin_volumes(nbdkit_exports* exports) {
  std::set<std::string> listed;
  for (size_t i = 0; i < nbdkit_exports_count(exports); ++i) {
    listed.insert(nbdkit_get_export(exports, i).name);
  }
  for (const VolumeReport& volume : cache_.set->report().volumes) {
    if (!volume.thin || listed.contains(volume.name)) continue;
    if (nbdkit_add_export(exports, volume.name.c_str(), nullptr) == -1) {
      return Error::from_errno(errno, "listing the thin volumes");
    }
  }
  return {};
}

void Service::report_dirty_data() {
  if (cache_.set->is_restarting() || has_reported_dirty_data_.exchange(true)) return;
  const CacheReport report = cache_.set->report();
  bool is_left = false;
  for (const VolumeReport& volume : report.volumes) {
    if (volume.thin || !volume.dirty) continue;
    is_left = true;
    const Subject subject = subject_of(report, volume.name);
    runtime_.log(
        Severity::kNotice,
        fmt::format(
            "{} of dirty data stays in {}, and {} is NOT complete without it. To finish: {}",
            human_size(volume.dirty), printable(subject.paths.front()), backing_title(volume.name),
            drain_command(subject, volume.serving())));
  }
  set_drain_owed(is_left && expects_drain_ &&
                 cache_.set->settings().on_exit.get() == OnExit::kDrain);
}

}  // namespace bcache
