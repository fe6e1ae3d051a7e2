#include "engine/set/cache_set.h"

#include <fmt/core.h>

#include "engine/set/set_report.h"
#include "engine/store/reshape.h"

namespace bcache {
namespace {

Error needs_journal() {
  return {EBUSY,
          "durability=none would lose the cache's dirty data or thin volumes in a crash: drain it "
          "first, or choose another durability"};
}

}  // namespace

CacheSet::CacheSet(Runtime& runtime, NoteStore& notes, const Settings& settings)
    : runtime_(runtime),
      notes_(notes),
      settings_(settings),
      calls_(runtime, settings_),
      administration_{.activate = [this] { return activate(); }} {}

CacheSet::~CacheSet() {
  exports_.stop_all();
  stop_threads();
  if (catalog_) snapshots().forget_all();
}

Store& CacheSet::store() { return recovery_->store(); }

Result<std::unique_ptr<CacheSet>> CacheSet::open(Runtime& runtime, NoteStore& notes,
                                                 const std::vector<Device*>& devices,
                                                 const Settings& settings,
                                                 OutdatedHalf outdated_half) {
  TRY(validate_settings(settings));
  std::unique_ptr<CacheSet> set(new CacheSet(runtime, notes, settings));
  CacheSet& self = *set;
  const auto wake_all = [&self] {
    if (self.retiring_) self.retiring_->wake();
    self.roster_.wake_all();
  };
  auto recovery = Recovery::open(runtime, notes, devices, self.settings_,
                                 {.outdated_half = outdated_half, .on_change = wake_all});
  TRY(recovery);
  self.recovery_ = std::move(*recovery);
  Store& store = self.store();
  if (settings.durability.get() == Durability::kNone && !store.map.forbid_dirty(true))
    return needs_journal();

  self.retirement_ = std::make_unique<Retirement>(
      store, notes, [&self](const VolumeRecord& record, const RangeSet& ranges) {
        Rescued rescued;
        const bool attached = self.roster_.visit(
            record.name, [&](Volume& volume) { rescued = volume.upkeep().rescue(ranges); });
        return attached ? rescued : leave_behind(ranges, self.store().map);
      });
  self.retiring_.emplace(store.env.dispatcher, "bcache-retire",
                         [&self] { return self.retirement_->step(); });
  self.catalog_.emplace(*self.recovery_, *self.retirement_, notes, self.roster_,
                        self.administration_);
  self.attacher_.emplace(*self.recovery_, *self.retirement_, notes, *self.catalog_, self.roster_,
                         self.administration_);
  self.thin_.emplace(store, *self.catalog_, self.roster_, self.administration_);
  self.announce_findings();
  return set;
}

void CacheSet::announce_findings() {
  const auto notice = [&](const std::string& message) { runtime_.log(Severity::kNotice, message); };
  for (const std::string& damage : recovery_->healed()) notice(damage + "; nothing is lost");
  for (const std::string& loss : recovery_->lost()) {
    notice(loss + "; the cache held no dirty data, and starts empty");
  }
  if (store().journal.stage().has_losses(Lock(store().env.metadata))) {
    runtime_.log(
        Severity::kError,
        "writes that an earlier server answered and nobody flushed may be gone, so the next "
        "flush will fail: restart any guest that was running. Such writes outlast a kill only if "
        "/dev/shm does");
  }
  const Assembly& assembly = recovery_->assembly();
  if (recovery_->started_empty() && recovery_->lost().empty()) {
    notice("the cache starts empty: it was retired, or used with durability=none and not stopped");
  }
  for (const std::string& reason : assembly.left_out) {
    notice(
        fmt::format("the mirror is degraded: {}. The cache drains, and stays in writethrough until "
                    "{} has rebuilt it",
                    reason, advise_new_mirror_half(store().devices.subject())));
  }
}

void CacheSet::start() {
  const std::lock_guard turn(administration_.gate);
  threads_wanted_ = true;
  start_threads();
}

// Called again now and then, for any that could not be had.
void CacheSet::start_threads() {
  if (!threads_wanted_) return;
  dispatcher().start();
  if (!recovery_->is_active()) return;
  store().start_jobs();
  retiring_->start();
}

void CacheSet::stop_threads() {
  for (const std::shared_ptr<Volume>& volume : roster_.all()) volume->stop_work();
  if (retiring_) retiring_->stop();
  if (recovery_) store().stop_jobs();
}

Status CacheSet::commit() {
  Lock lock(store().env.metadata);
  return recovery_->is_active() ? store().journal.commit(lock) : Status();
}

Status CacheSet::activate() {
  if (administration_.stopped) return Error{ESHUTDOWN, "the cache has been stopped"};
  if (recovery_->is_active()) {
    start_threads();
    return {};
  }
  if (runtime_.upholds(Rule::kSecureBeforeRelease)) TRY(recovery_->secure());
  release_spent_owners(notes_, *recovery_);  // While the last run is still the superblock's.
  TRY(recovery_->activate());
  retirement_->resume(recovery_->believed_dirty(), recovery_->untouched());
  // A failure from here on has retired the cache, which still serves.
  if (settings_.durability.get() == Durability::kNone) apply_durability(Durability::kNone).ignore();
  start_threads();
  return {};
}

Status CacheSet::apply_durability(Durability durability) {
  Store& store = this->store();
  if (durability == Durability::kNone) {
    if (!store.map.forbid_dirty(true)) return needs_journal();
    if (!recovery_->is_active()) return {};
    TRY(store.superblocks.update([](Superblock& next) { next.distrust = Distrust::kEverything; }));
    store.journal.disable(Lock(store.env.metadata));
    return {};
  }
  if (!store.journal.enabled(Lock(store.env.metadata))) {
    TRY(store.checkpointer.resume_journal(
        [](Superblock& next) { next.distrust = Distrust::kNothing; }));
    store.devices.note_all_flushed();
  }
  return store.map.forbid_dirty(false);
}

Status CacheSet::reconfigure(const Settings& settings) {
  TRY(validate_settings(settings));
  const std::lock_guard turn(administration_.gate);
  if (!store().devices.failed()) TRY(apply_durability(settings.durability.get()));
  settings_ = settings;
  store().tree.trim_memory(Lock(store().env.metadata));
  store().reader.trim_memory();
  for (Job* job : store().jobs()) job->wake();
  roster_.wake_all();
  return {};
}

// The stop meets any failure again.
void CacheSet::wind_down() {
  snapshots().remove_all();
  for (const std::string& name : roster_.names()) {
    roster_.visit(name, [](Volume& volume) {
      volume.stop_work();
      if (volume.upkeep().writes_allowed()) volume.flusher().flush().ignore();
    });
  }
  if (recovery_->is_active()) store().checkpointer.checkpoint().ignore();
}

void CacheSet::call_off_restart() {
  if (!store().is_restarting.exchange(false)) return;
  for (const std::string& name : roster_.names()) roster_.visit(name, &Volume::start_work);
}

Status CacheSet::stop() {
  calls_.expect_stop();
  snapshots().remove_all();
  exports_.stop_all();
  const std::lock_guard turn(administration_.gate);
  if (std::exchange(administration_.stopped, true) || !recovery_->is_active()) return {};
  stop_threads();
  Status outcome;
  for (const std::shared_ptr<Volume>& volume : roster_.all()) {
    if (Status released = volume->upkeep().finish(); !released && outcome)
      outcome = std::move(released);
  }

  Store& store = this->store();
  Lock lock(store.env.metadata);
  if (!store.is_restarting) store.checkpointer.rewrite_table(lock);
  const bool holds_dirty = store.volumes.holds_only_copies(lock);
  const bool keeps_stage = store.journal.stage().has_losses(lock);
  lock.unlock();
  const Status saved = store.checkpointer.resume_journal([&](Superblock& next) {
    next.in_use = false;
    next.may_hold_dirty = holds_dirty;
    if (!keeps_stage) next.boot = 0;
    next.distrust = Distrust::kNothing;
  });
  if (saved || !holds_dirty) store.journal.stage().leave(Lock(store.env.metadata));
  // A retired cache has stopped as well as it can if no write exists only in memory.
  for (const std::shared_ptr<Volume>& volume :
       saved ? std::vector<std::shared_ptr<Volume>>() : roster_.all()) {
    TRY(retirement_->finish(volume->id()));
  }
  return outcome;
}

Status CacheSet::add_mirror(Device& device, const Progress& progress) {
  const std::lock_guard reshaping(reshaping_);
  TRY(activate_for_long_job());
  return bcache::add_mirror(store(), device, progress);
}

Status CacheSet::remove_mirror(size_t device) {
  const std::lock_guard reshaping(reshaping_);
  if (device >= kMaxDevices) return Error{EINVAL, "a mirror has two devices"};
  TRY(activate_for_long_job());
  return bcache::remove_mirror(store(), device);
}

Status CacheSet::resize(ByteCount size, const Progress& progress) {
  const std::lock_guard reshaping(reshaping_);
  TRY(store().env.geometry.validate(size / store().env.geometry.bucket_size));
  TRY(activate_for_long_job());
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (store().devices.present(device)) TRY(resize_device(store(), device, size, progress));
  }
  return {};
}

// Such a job must not keep clients from attaching.
Status CacheSet::activate_for_long_job() {
  const std::lock_guard turn(administration_.gate);
  return activate();
}

Status CacheSet::collect_garbage(const Progress& progress) {
  TRY(activate_for_long_job());
  return store().collector.collect(Collector::Haste::kLeisurely, progress);
}

CacheReport CacheSet::report() { return report_cache(*recovery_, *catalog_, roster_); }

void CacheSet::clear_statistics() {
  Store& store = this->store();
  store.env.statistics.counters.clear();
  for (Histogram& histogram : store.env.statistics.histograms.items) histogram.clear();
  for (size_t device = 0; device < kMaxDevices; ++device) store.devices.counters(device).clear();
  store.curve.clear();
  catalog_->clear_statistics();
}

}  // namespace bcache
