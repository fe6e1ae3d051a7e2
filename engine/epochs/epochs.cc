#include "engine/epochs/epochs.h"

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

constexpr Duration kLongestRationWait = std::chrono::seconds(1);
constexpr Duration kLongestWaitToConverge = std::chrono::milliseconds(250);
// An open epoch with nothing dirty is still waiting for its first write, but not for ever.
constexpr Duration kLongestFirstWrite = std::chrono::seconds(3);
// A backlog is marked clean in at least so many steps, and this often.
constexpr size_t kCleansPerBacklog = 4;
constexpr Duration kTimePerClean = std::chrono::seconds(5);

}  // namespace

Status Epochs::check_writable() const {
  return backing_ != nullptr ? backing_->ownership().still_ours() : BackingLink::offline_error();
}

void Epochs::amend(DirtyState& state) {
  backlog_ = ledger_.backlog();
  // Writes that have failed can leave an epoch with nothing in it, which the pacer would never see.
  state.must_drain |= !state.dirty && !backlog_.is_oldest_open;
  if (!backlog_.epochs.empty()) state.age = age_of(backlog_.oldest_began, env.runtime.wall_time());
}

Duration Epochs::prepare(const Pace& pace, const DirtyState& state) {
  // Once at rest, the header may be lowered while writes are held up. That should not have to wait.
  if (!shipment_ && backlog_.epochs.empty()) {
    const Duration pause = backing_->ownership().pause();
    return pause != Duration::zero() ? pause : kUntilWoken;
  }
  if (is_held_ && has_empty_slots()) return kOthersAtWork;
  if (pace.wait != Duration::zero()) return pace.wait;
  if (!gathered_.empty() || !backlog_.is_oldest_open) return kAgain;
  // An epoch merges overwrites for as long as it is open, so a trickle does not close it.
  const bool only_trickles =
      pace.oldest_first && !env.settings.writeback_rate.get() && state.level < state.target;
  const bool awaits_first_write = !state.must_drain && state.age < kLongestFirstWrite;
  return (state.dirty ? only_trickles : awaits_first_write) ? kOthersAtWork : kAgain;
}

Status Epochs::gather() {
  const Range<uint64_t> epochs = ledger_.close_oldest_and_wait();
  if (epochs.empty()) return {};
  Result<std::deque<EpochContents>> all = EpochContents::gather(store_, link.sectors(), epochs);
  TRY(all);
  DirtyCensus census;
  for (const EpochContents& each : *all)
    census.add(std::bind_front(&EpochContents::scan, &each), writer.shape());
  const Lock lock(mutex_);
  note_cost(census.data + census.in_units, census.dirty);
  gathered_.swap(*all);
  epochs_per_clean_ = epochs.length() / kCleansPerBacklog;
  return {};
}

Status Epochs::send(const WriteRun& run) {
  Status sent = shipment_->send(run);
  if (!sent) shipment_->contents().distrust_pointers();
  return sent;
}

Status Epochs::end_pass() {
  Lock lock(mutex_);
  if (gathered_.empty()) {
    lock.unlock();
    return gather();
  }
  if (!shipment_ && is_held_ && has_empty_slots()) return {};
  const WritebackContext& context = *this;
  if (!shipment_)
    shipment_.emplace(context, store_, ledger_, *backing_, gathered_[unmarked_.epochs]);
  const bool is_rescue = rescuers_ != 0;
  lock.unlock();
  SectorRange next;
  Status advanced = shipment_->advance(is_rescue, next);
  lock.lock();
  unscanned_ = next;
  if (!shipment_->is_done()) return advanced;
  if (unmarked_.epochs++ == 0) unmarked_.since = env.runtime.now();
  unmarked_.bytes += shipment_->applied();
  shipment_.reset();
  return {};
}

bool Epochs::should_clean(const Pace& pace) const {
  if (unmarked_.epochs == 0) return false;
  // The header gets ahead of the cache's oldest epoch only as far as EpochState allows. A large
  // write unit is filled from clean data, and what is still dirty would be read from the backing.
  const bool can_wait = unmarked_.epochs < std::min(gathered_.size(), epochs_per_clean_) &&
                        gathered_[unmarked_.epochs].epoch() + 1 < backlog_.epochs.end &&
                        link.write_grid().unit <= Extent::kChunk;
  const bool is_flat_out = pace.wait == Duration::zero() && !pace.oldest_first && pace.yields;
  return !can_wait || !is_flat_out || unmarked_.is_awaited ||
         env.runtime.now() - unmarked_.since >= kTimePerClean;
}

Status Epochs::clean() {
  Lock lock(mutex_);
  const Landed landed = unmarked_;
  std::vector<const EpochContents*> epochs;
  for (size_t index = 0; index < landed.epochs; ++index) epochs.push_back(&gathered_[index]);
  const bool is_rescue = rescuers_ != 0;
  lock.unlock();
  if (!is_rescue) {
    TRY(EpochContents::forget(link.sectors(), epochs));
    // A write may go around the cache next, and a crash must not have these applied over it.
    Lock metadata(env.metadata);
    TRY(store_.journal.commit(metadata));
  }
  counters.add(VolumeCounter::kWritebackBytes, landed.bytes);
  counters.add(VolumeCounter::kEpochsSent, landed.epochs);
  ledger_.finish_oldest(landed.epochs);

  lock.lock();
  for (size_t index = 0; index < landed.epochs; ++index) gathered_.pop_front();
  unmarked_ = {unmarked_.epochs - landed.epochs, unmarked_.bytes - landed.bytes, env.runtime.now()};
  sent_before_ = sent_;
  promised_ = {};
  landed_.notify_all();
  const EpochLedger::Backlog left = ledger_.backlog();
  const WallTime now = env.runtime.wall_time();
  pacer_.note_sweep(env.runtime.now() - age_of(left.epochs.empty() ? now : left.oldest_began, now));
  if (!shipment_) note_recovery();
  return {};
}

void Epochs::keep_to_ration(ByteCount bytes) {
  Lock metadata(env.metadata);
  // That lets through about a third as much as is sent.
  constexpr uint64_t kConvergingShare = 32;
  const bool converges = converges_;
  if (backing_ == nullptr ||
      (!converges && store_.allocator.hold_pressure(metadata) < kCloseToFull))
    return;
  const auto buckets =
      static_cast<uint64_t>(std::max<int64_t>(store_.allocator.room_to_hold(metadata), 1));
  metadata.unlock();
  const Settings& settings = env.settings;
  const DirtyState state = measure();
  const bool is_short = is_pressed(state) && settings.writeback_running.get();
  if ((!is_short && !converges) || !state.backing.answers()) return;
  // An epoch is sent twice. Its size is not known before that, and a guess too high does no harm.
  const ByteCount total = std::min(state.dirty, backing_->layout().capacity()) * 2;
  ByteCount room = env.geometry.bucket_size * buckets;
  room = std::max(converges ? std::min(room, total / kConvergingShare) : room, bytes);
  const double share = static_cast<double>(bytes.value) / static_cast<double>(room.value);

  Lock lock(mutex_);
  if (!promised_) {
    promised_ = sent_ - sent_before_;
    wake();
  }
  const ByteCount turn = promised_;
  const ByteCount left = total - std::min(total, promised_);
  promised_ += ByteCount(static_cast<uint64_t>(share * static_cast<double>(left.value)));
  const TimePoint deadline =
      env.runtime.now() + (is_short ? kLongestRationWait : kLongestWaitToConverge);
  while (!error_ && sent_ - sent_before_ < std::min(turn, promised_) &&
         env.runtime.now() < deadline)
    landed_.wait(lock, deadline);
}

Status Epochs::send_through(uint64_t epoch, const Progress& progress, bool is_rescue) {
  // An open epoch whose only write has failed is empty again, and is never sent.
  const auto is_sent = [&] {
    const Range<uint64_t> waiting = ledger_.backlog().epochs;
    return waiting.empty() || waiting.begin > epoch;
  };
  const auto outcome = [&](const DirtyState& /*state*/) {
    unmarked_.is_awaited |=
        unmarked_.epochs != 0 && gathered_[unmarked_.epochs - 1].epoch() >= epoch;
    return is_sent() ? std::optional(Status()) : std::nullopt;
  };
  return is_sent() ? Status() : send_until(outcome, progress, is_rescue);
}

Status Epochs::drain(const Progress& progress) {
  TRY(send_through(ledger_.close(), progress));
  const Range<uint64_t> before = ledger_.backlog().epochs;
  const DirtyState state = measure();
  if (!state.dirty || state.cache_failed || !before.empty() || ledger_.backlog().epochs != before)
    return {};
  return Error{EIO, "some dirty data belongs to no epoch; see After damage in bcachectl(1)"};
}

void Epochs::attach(const VolumeRecord& record, std::shared_ptr<JournaledBacking> backing) {
  backing_ = std::move(backing);
  ledger_.resume(record, backing_->as_found() ? backing_->as_found()->epoch : 0);
  backing_->ownership().keep_tenures_in(ledger_);
}

Status Epochs::write_dirty(SectorRange range, ConstBytes data, uint64_t client) {
  keep_to_ration(size_of(data));
  return ledger_.admit(size_of(data), [&](EpochShare& share) {
    return store_.map.write_dirty(range, data, client, &share);
  });
}

Status Epochs::write_dirty_zero(SectorRange range, ExtentKind kind) {
  return ledger_.admit(
      0_B, [&](EpochShare& share) { return store_.map.write_dirty_zero(range, kind, &share); });
}

Status Epochs::await_turn() {
  if (!env.runtime.upholds(Rule::kWaitForTurn)) return {};
  return send_through(ledger_.close());
}

Status Epochs::move_journal() {
  // So that the header is found, should the backing grow again before the move has ended.
  const auto note_end = [this](ByteCount end) {
    Lock lock(env.metadata);
    if (VolumeRecord* record = store_.volumes.find(lock, link.volume()))
      record->epochs->reserved = end - record->size;
    lock.unlock();
    return store_.checkpointer.checkpoint();
  };
  is_held_ = env.runtime.upholds(Rule::kMoveBetweenEpochs);
  const OnLeaving go_on([this] { is_held_ = false; });
  const auto is_between_epochs = [this](const DirtyState& /*state*/) {
    return !is_held_ || has_empty_slots() ? std::optional(Status()) : std::nullopt;
  };
  TRY(send_until(is_between_epochs, {}));
  // The disk may end in a block that has some of the old journal too.
  const RangeLocks::Claim no_neighbours =
      link.lock({link.sectors().end - Sector(1), link.volume().span().end});
  return backing_->move_journal(flusher.flush_maker(), note_end);
}

void Epochs::describe(VolumeReport& report) {
  const EpochLedger::Backlog backlog = ledger_.backlog();
  report.epochs_waiting = backlog.epochs.length();
  report.behind_since = backlog.behind_since;
}

}  // namespace bcache
