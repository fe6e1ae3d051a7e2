#include "engine/epochs/sender.h"

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

// Whoever waits gives up only after this many failures.
constexpr uint32_t kTriesWhileWaiting = 3;
constexpr Duration kLongestRestWhileWaiting = kLongestBackOff / 8;
constexpr Duration kLongestRationWait = std::chrono::seconds(1);
constexpr Duration kLongestWaitToConverge = std::chrono::milliseconds(250);

}  // namespace

Duration EpochSender::step() {
  if (backing_ == nullptr) return kUntilWoken;
  DirtyState state = means_.measure();
  const uint32_t most = most_writes_at_once(store_.env.settings, means_.link);
  Lock lock(mutex_);
  if ((state.cache_failed && rescuers_ == 0) || !backing_->ownership().still_ours())
    return kUntilWoken;
  const EpochLedger::Backlog backlog = ledger_.backlog();
  const bool has_work = shipment_ || !backlog.epochs.empty();
  // Writes that have failed can leave an epoch with nothing in it, which the pacer would never see.
  state.must_drain |= waiters_ != 0 || (!state.dirty && !backlog.is_oldest_open);
  if (!backlog.epochs.empty())
    state.age = age_of(backlog.oldest_began, store_.env.runtime.wall_time());
  const Pace pace = pacer_.decide(store_.env.runtime.now(), state);
  if (!has_work) return kUntilWoken;
  if (is_held_ && has_empty_slots(lock)) return kOthersAtWork;
  if (const Duration rest = rest_before_work(pace, state, backlog); rest != kAgain) return rest;

  if (!shipment_) shipment_.emplace(means_, store_, ledger_, *backing_, backlog.epochs.begin);
  if (!queue_.empty()) {
    const uint32_t allowed = writes_allowed(store_.env.settings, means_.link, window_, pace, most);
    if (sending_ >= (failures_in_a_row_ == 0 ? allowed : 1)) return kOthersAtWork;
    if (sending_ + 1 < allowed && queue_.size() > 1) means_.wake();
    send_next(lock, most);
  } else if (!is_steering_ && shipment_->has_more_parts()) {
    plan(lock);
  } else if (!is_steering_ && sending_ == 0) {
    advance(lock);
  } else {
    return kOthersAtWork;
  }
  return kAgain;
}

Duration EpochSender::rest_before_work(const Pace& pace, const DirtyState& state,
                                       const EpochLedger::Backlog& backlog) const {
  if (const uint32_t failures = std::max(failures_in_a_row_, setbacks_); failures != 0) {
    const Duration pause = std::min(back_off(failures - 1),
                                    waiters_ != 0 ? kLongestRestWhileWaiting : kLongestBackOff);
    if (const TimePoint now = store_.env.runtime.now(); now < last_failure_ + pause)
      return last_failure_ + pause - now;
  }
  if (pace.wait != Duration::zero()) return pace.wait;
  // An epoch merges overwrites for as long as it is open, so a trickle does not close it.
  const bool only_trickles =
      pace.oldest_first && !store_.env.settings.writeback_rate.get() && state.level < state.target;
  const bool awaits_first_write = !state.must_drain && state.age < kLongestBackOff;
  const bool stays_open =
      !shipment_ && backlog.is_oldest_open && (state.dirty ? only_trickles : awaits_first_write);
  return stays_open ? kOthersAtWork : kAgain;
}

void EpochSender::plan(Lock& lock) {
  is_steering_ = true;
  lock.unlock();
  Result<Shipment::Parts> parts = or_out_of_memory([&] { return shipment_->plan(); });
  lock.lock();
  is_steering_ = false;
  if (!parts) return note_failure(parts.error());
  queue_.splice(queue_.end(), *parts);
}

void EpochSender::send_next(Lock& lock, uint32_t most) {
  Shipment::Parts taken;
  taken.splice(taken.end(), queue_, queue_.begin());
  const ByteCount bytes = taken.front().bytes;
  pacer_.note_write(bytes);
  const WriteWindow::Ticket ticket = window_.send(++sending_);
  lock.unlock();
  const TimePoint began = store_.env.runtime.now();
  const Status status = or_out_of_memory([&] { return shipment_->send(taken.front()); });
  lock.lock();
  --sending_;
  if (!status) {
    queue_.splice(queue_.begin(), taken);
    return note_failure(status.error());
  }
  last_success_ = store_.env.runtime.now();
  failures_in_a_row_ = 0;
  sent_ += bytes;
  if (promised_) progressed_.notify_all();
  window_.finish(ticket, bytes, last_success_ - began, most);
}

void EpochSender::advance(Lock& lock) {
  const bool is_rescue = rescuers_ != 0;
  is_steering_ = true;
  lock.unlock();
  const Status status = or_out_of_memory([&] { return shipment_->advance(is_rescue); });
  lock.lock();
  is_steering_ = false;
  if (!status) {
    ++setbacks_;
    return note_failure(status.error());
  }
  last_success_ = store_.env.runtime.now();
  failures_in_a_row_ = setbacks_ = 0;
  if (std::exchange(error_, std::nullopt))
    store_.env.runtime.log(Severity::kNotice, "writeback works again");
  if (!shipment_->is_done()) return;
  shipment_.reset();
  sent_ = promised_ = {};
  const EpochLedger::Backlog left = ledger_.backlog();
  const WallTime now = store_.env.runtime.wall_time();
  pacer_.note_sweep(last_success_ - age_of(left.epochs.empty() ? now : left.oldest_began, now));
  progressed_.notify_all();
}

void EpochSender::note_failure(const Error& error) {
  means_.counters.add(VolumeCounter::kWritebackErrors);
  ++failures_;
  ++failures_in_a_row_;
  last_failure_ = store_.env.runtime.now();
  // A server that is deposed has said so.
  if (!std::exchange(error_, error) && backing_->ownership().still_ours()) {
    store_.env.runtime.log(Severity::kError,
                           "writeback is failing, and the data stays dirty: " + error.message);
  }
}

void EpochSender::keep_to_ration(ByteCount bytes) {
  Lock metadata(store_.env.metadata);
  // That lets through about a third as much as is sent.
  constexpr uint64_t kConvergingShare = 32;
  const bool converges = converges_;
  if (backing_ == nullptr ||
      (!converges && store_.allocator.hold_pressure(metadata) < kCloseToFull))
    return;
  const auto buckets =
      static_cast<uint64_t>(std::max<int64_t>(store_.allocator.room_to_hold(metadata), 1));
  metadata.unlock();
  const Settings& settings = store_.env.settings;
  const DirtyState state = means_.measure();
  const bool is_short = is_pressed(state) && settings.writeback_running.get();
  if ((!is_short && !converges) || !state.backing.answers()) return;
  // An epoch is sent twice. Its size is not known before that, and a guess too high does no harm.
  const ByteCount total = std::min(state.dirty, backing_->layout().capacity()) * 2;
  ByteCount room = store_.env.geometry.bucket_size * buckets;
  room = std::max(converges ? std::min(room, total / kConvergingShare) : room, bytes);
  const double share = static_cast<double>(bytes.value) / static_cast<double>(room.value);

  Lock lock(mutex_);
  if (!promised_) {
    promised_ = sent_;
    means_.wake();
  }
  const ByteCount turn = promised_;
  const ByteCount left = total - std::min(total, promised_);
  promised_ += ByteCount(static_cast<uint64_t>(share * static_cast<double>(left.value)));
  const TimePoint deadline =
      store_.env.runtime.now() + (is_short ? kLongestRationWait : kLongestWaitToConverge);
  while (!error_ && sent_ < std::min(turn, promised_) && store_.env.runtime.now() < deadline)
    progressed_.wait(lock, deadline);
}

Status EpochSender::send_through(uint64_t epoch, const Progress& progress, bool is_rescue) {
  // An open epoch whose only write has failed is empty again, and is never sent.
  const auto is_sent = [&] {
    const Range<uint64_t> waiting = ledger_.backlog().epochs;
    return waiting.empty() || waiting.begin > epoch;
  };
  if (is_sent()) return {};
  if (backing_ == nullptr) return BackingLink::offline_error();
  const ByteCount at_start = means_.measure().dirty;
  Lock lock(mutex_);
  const Wait wait{store_.env.runtime.now(), failures_, is_rescue};
  ++waiters_;
  rescuers_ += is_rescue ? 1 : 0;
  const OnLeaving count([&] {
    if (!lock) lock.lock();
    --waiters_;
    rescuers_ -= is_rescue ? 1 : 0;
  });

  // The background threads may all be waiting for a range that this one holds.
  for (bool helps = false;;) {
    const ByteCount half_way = sent_ / 2;
    lock.unlock();
    const bool is_working = (!means_.wake() || helps) && step() == kAgain;
    const DirtyState state = means_.measure();
    const ByteCount total = std::max(at_start, state.dirty);
    const bool goes_on =
        !progress || progress(std::min(total - state.dirty + half_way, total), total);
    lock.lock();
    if (is_sent()) return {};
    if (std::optional<Error> reason = reason_to_give_up(wait, state)) return *reason;
    if (!goes_on) return Error{ECANCELED, "the drain was cancelled"};
    if (is_working) continue;
    progressed_.wait(lock, store_.env.runtime.now() + kOthersAtWork * 2);
    helps = sending_ == 0 && !is_steering_;
  }
}

Status EpochSender::between_epochs(const std::function<Status()>& work) {
  const auto hold = [this](bool holds) {
    const Lock lock(mutex_);
    is_held_ = holds && store_.env.runtime.upholds(Rule::kMoveBetweenEpochs);
  };
  const auto is_busy = [this](ByteCount /*done*/, ByteCount /*total*/) {
    const Lock lock(mutex_);
    return is_held_ && !has_empty_slots(lock);
  };
  hold(true);
  const OnLeaving go_on([&] { hold(false); });
  while (is_busy({}, {})) {
    Status sent = send_through(kLastEpochNumber, is_busy);
    if (!sent && sent.error().code != ECANCELED) return sent;
    // The last epoch has gone out, and its thread has yet to say so.
    if (sent) sleep_for(store_.env.runtime, kOthersAtWork);
  }
  return work();
}

std::optional<Error> EpochSender::reason_to_give_up(const Wait& wait,
                                                    const DirtyState& state) const {
  if (state.cache_failed && !wait.is_rescue) return Error{EIO, "the cache has failed"};
  if (const Status ours = backing_->ownership().still_ours(); !ours) return ours.error();
  const TimePoint now = store_.env.runtime.now();
  const bool is_stuck = now - std::max(last_success_, wait.began) > kDrainPatience;
  if (is_stuck && state.backing.is_given_up) return no_answer("the backing", *state.backing.outage);
  const bool keeps_failing = (is_stuck && failures_in_a_row_ >= kTriesWhileWaiting) ||
                             (now - wait.began > kDrainPatience && setbacks_ >= kTriesWhileWaiting);
  return keeps_failing && failures_ - wait.failures >= kTriesWhileWaiting ? error_ : std::nullopt;
}

Status EpochSender::drain(const Progress& progress) {
  TRY(send_through(ledger_.close(), progress));
  const Range<uint64_t> before = ledger_.backlog().epochs;
  const DirtyState state = means_.measure();
  if (!state.dirty || state.cache_failed || !before.empty() || ledger_.backlog().epochs != before)
    return {};
  return Error{EIO, "some dirty data belongs to no epoch; see After damage in bcachectl(1)"};
}

Rescued EpochSender::rescue(const RangeSet& ranges) {
  return send_through(ledger_.close(), {}, true) ? Rescued() : leave_behind(ranges, store_.map);
}

Writeback::Figures EpochSender::figures() {
  const Lock lock(mutex_);
  return {pacer_.allowed_rate(), pacer_.throughput(), error_ ? error_->message : ""};
}

}  // namespace bcache
