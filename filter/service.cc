#include "filter/service.h"

#include <fmt/core.h>

#include <set>

#include "engine/base/text.h"
#include "engine/control/readings.h"
#include "engine/io/read_only_backing.h"
#include "filter/plugin/hooks.h"
#include "filter/plugin/stack_check.h"
#include "filter/process/exit_status.h"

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

Service::Service(const Parameters& parameters, int thread_model)
    : parameters_(parameters),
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
  return cache_.set->attacher().precheck(*request);
}

Status Service::open() {
  open_state_directory();
  TRY(watch_exit_status());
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
  shutdown_.emplace(calls(), Shutdown::Steps{[this] { drain_beside_clients(); },
                                             [this](Duration hung_for) { give_up(hung_for); }});
  cache_.set->start();
  sources_->start(backend);
  control_->start();
}

Status Service::connect(Session& session, const std::string& name, bool read_only) {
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

void Service::expect_stop() {
  expect_drain();
  shutdown_->begin();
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
  session.exclusive_use.reset();
}

void Service::drain_beside_clients() {
  const uint64_t clients = clients_;
  if (clients == 0) return;
  runtime_.log(Severity::kNotice, fmt::format("stopping: nbdkit waits for {} to disconnect",
                                              count_of(clients, "client")));
  cache_.set->exports().drain_at_exit();
}

void Service::give_up(Duration hung_for) {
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
  cache_.set->exports().drain_at_exit();
  control_->stop();
  cache_.set->exports().release_all();
  report_dirty_data();
  if (const Status stopped = cache_.set->stop(); !stopped) {
    runtime_.log(Severity::kError, stopped.error().during("stopping the cache").message);
  }
  cache_.set->exports().close_all();
  // Else nbdkit would unload the plugin under a call that has not returned.
  if (calls().activity().oldest_call != kNever) {
    warn_of_late_writes();
    exit_now();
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
  if (has_reported_dirty_data_.exchange(true)) return;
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
