#include "engine/volume/upkeep.h"

namespace bcache {
namespace {

// Past this, dirty data would run into the limit before the controller saw an excess.
constexpr uint32_t kHighestTargetPercent = 50;
constexpr Duration kLongestUpkeepRest = std::chrono::milliseconds(250);

}  // namespace

Upkeep::Upkeep(Store& store, Retirement& retirement, const VolumeRecord& record,
               VolumeSession& session, BackingLink& link, BackingFlusher& flusher,
               ChangeMonitor& monitor, OwnerMarks& marks, std::function<bool()> wake)
    : store_(store),
      retirement_(retirement),
      id_(record.id),
      thin_(record.thin),
      session_(session),
      link_(link),
      flusher_(flusher),
      monitor_(monitor),
      marks_(marks),
      wake_(std::move(wake)),
      run_writer_(store.env, store.devices, store.map, store.reader, link, flusher),
      epochs_(record.epochs ? std::make_unique<Epochs>(context(), store, record) : nullptr),
      sweep_(epochs_ ? nullptr : std::make_unique<SweepPlan>(context())),
      writeback_(epochs_ ? static_cast<Writeback&>(*epochs_) : *sweep_) {}

WritebackContext Upkeep::context() {
  return {store_.env,
          store_.map,
          link_,
          flusher_,
          run_writer_,
          session_.counters,
          [this] { return measure(); },
          wake_};
}

void Upkeep::attach(const VolumeRecord& record, std::shared_ptr<JournaledBacking> journaled) {
  if (journaled) epochs_->attach(record, std::move(journaled));
  writable_ = false;
}

void Upkeep::allow_writes() {
  if (!writable_ && !link_.is_offline()) retirement_.begin_writing(id_);
  const bool was_writable = writable_.exchange(true);
  // The first write tries again, and reports it.
  if (!was_writable || link_.health().answers()) marks_.claim().ignore();
  if (!was_writable) note_change(true);
}

void Upkeep::note_change(bool urgent) {
  if (!urgent) {
    if (!background_idle_) return;
    const Lock lock(store_.env.metadata);
    const VolumeRecord* record = store_.volumes.find(lock, id_);
    const bool is_dirty = record != nullptr && record->dirty && !thin_;
    if (!is_dirty && store_.unflushed.flush_deadline(lock, id_) == kNever) return;
  }
  background_idle_ = false;
  wake_();
}

Duration Upkeep::step() {
  // Before looking, so that a change which comes too late for this step asks for another.
  background_idle_ = true;
  const Duration flush = store_.devices.failed() ? retirement_.step(id_) : flusher_.step();
  const Duration rest = std::min(flush, writable_ && !thin_ ? writeback_.step() : kUntilWoken);
  if (rest == kUntilWoken) {
    const std::unique_lock turn(settling_, std::try_to_lock);
    if (turn && marks_.settle(writable_)) return rest;
  }
  background_idle_ = false;
  return std::min(rest, kLongestUpkeepRest);
}

Status Upkeep::drain(const Progress& progress) {
  if (thin_ || is_handed_over()) return retirement_.commit(id_);
  allow_writes();
  // First, since a failure makes data dirty.
  const Status flushed = flusher_.flush_writes(BackingFlusher::Audience::kOperator);
  const Status drained = store_.devices.failed() ? Status() : writeback_.drain(progress);
  if (store_.devices.failed()) {
    TRY(retirement_.drain(id_));
  } else {
    TRY(drained);
  }
  TRY(flushed);
  // A write that went around the cache meanwhile may have taken the place of an earlier one.
  TRY(flusher_.flush_writes(BackingFlusher::Audience::kOperator));
  // Here, and not while `settle` holds up writes.
  if (marks_.is_in_use() && epochs_ && epochs_->backing() != nullptr)
    epochs_->backing()->ownership().await_pause();
  TRY(marks_.settle(writable_));
  marks_.renew();
  // A renewal may flush too, and says nothing of what that loses.
  TRY(flusher_.flush_writes(BackingFlusher::Audience::kOperator));
  monitor_.rest();
  return retirement_.commit(id_);
}

void Upkeep::write_back_while(const std::function<bool()>& wanted) {
  const auto goes_on = [&](ByteCount, ByteCount) { return link_.health().answers() && wanted(); };
  if (thin_ || !writable_ || !goes_on({}, {})) return;
  // It ends by being cancelled, and the caller sees what it has achieved.
  writeback_.drain(goes_on).ignore();
}

Status Upkeep::finish(bool keeps_offer) {
  Status flushed = flusher_.flush_writes(BackingFlusher::Audience::kOperator);
  if (!flushed && flushed.error().code == kNoAnswer) flusher_.count_as_failed(flushed.error());
  Status outcome = flushed;
  // First, since writing a header moves a file's times.
  if (flushed && !store_.is_restarting &&
      !(keeps_offer && session_.sharing == Sharing::kOffering)) {
    marks_.set_in_use(false);
    outcome = marks_.settle(writable_);
    if (outcome) marks_.renew();
  }
  monitor_.finish();
  return is_handed_over() ? flushed : outcome;
}

Rescued Upkeep::rescue(const RangeSet& ranges) {
  if (!thin_ && writable_ && !epochs_) return rescue_dirty_data(context(), ranges);
  // All or nothing, since no write may pass one that is left behind.
  if (writable_ && epochs_ && epochs_->await_turn_after_rescue()) return {};
  Rescued rescued = leave_behind(ranges, store_.map);
  rescued.is_put_off = !thin_ && !writable_;
  return rescued;
}

DirtyState Upkeep::measure() const {
  DirtyState state{.client_requests = session_.counters.get(VolumeCounter::kReads) +
                                      session_.counters.get(VolumeCounter::kWrites) +
                                      session_.counters.get(VolumeCounter::kZeroes),
                   .must_drain = store_.is_degraded(),
                   .cache_failed = store_.devices.failed(),
                   .backing = link_.health()};
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  const Sector dirty = record != nullptr && !thin_ ? record->dirty : Sector();
  const uint32_t percent =
      std::min(store_.env.settings.writeback_percent.get(), kHighestTargetPercent);
  if (session_.mode(store_) == Mode::kWriteback) {
    state.target =
        store_.capacity(lock) / 100 * percent / (dirty ? store_.volumes.count_dirty(lock) : 1);
  }
  if (!dirty) return state;

  // Buckets that are mostly overwritten take space too. Up to half may be, and GC sees to that.
  const BucketCensus census = store_.census(lock);
  const double share = static_cast<double>(dirty.value) /
                       static_cast<double>(std::max(census.held_sectors, dirty).value);
  const double in_buckets =
      static_cast<double>((store_.env.geometry.bucket_size * census.dirty).value) * share;
  state.dirty = to_bytes(dirty);
  state.level = std::max(state.dirty, ByteCount(static_cast<uint64_t>(in_buckets / 2)));
  state.pressure = store_.allocator.hold_pressure(lock);
  return state;
}

void Upkeep::describe(VolumeReport& report) const {
  const DirtyState state = measure();
  const Writeback::Figures figures = writeback_.figures(state.dirty);
  report.writable = writable_;
  report.health = state.backing;
  report.dirty_target = state.target;
  report.writeback_rate = figures.rate;
  report.writeback_throughput = figures.throughput;
  report.writeback_unsent = figures.unsent;
  report.writeback_error = figures.error;
  if (epochs_) epochs_->describe(report);
  if (const Status ours = marks_.still_ours(); !ours && !is_handed_over()) {
    report.warning = ours.error().message;
    report.disputed = report.is_deposed = true;
  }
}

}  // namespace bcache
