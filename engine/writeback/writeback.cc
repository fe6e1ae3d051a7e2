#include "engine/writeback/writeback.h"

#include "engine/base/backoff.h"
#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

constexpr Duration kLongestBackOff = std::chrono::milliseconds(3200);
// While somebody waits, and so that a sweep still gets past a bad region.
constexpr Duration kShortBackOff = kLongestBackOff / 8;
// Whoever waits gives up after this long with nothing but failures, and after so many.
constexpr Duration kDrainPatience = std::chrono::seconds(3);
constexpr uint32_t kTriesWhileWaiting = 3;

}  // namespace

uint32_t most_writes_at_once(const Settings& settings, const BackingLink& link) {
  if (const uint32_t chosen = settings.writeback_threads.get(); chosen != 0) return chosen;
  const ByteCount buffers = std::max(16_MiB, settings.memory.get() / 8);
  const auto affordable = static_cast<uint32_t>(buffers / to_bytes(link.write_grid().unit));
  return std::clamp(std::min(link.info().parallelism, affordable), 1U, 16U);
}

template <typename Work>
bool Writeback::run_unlocked(Lock& lock, const Work& work) {
  lock.unlock();
  const Status status = or_out_of_memory(work);
  lock.lock();
  if (!status) note_failure(status.error());
  return static_cast<bool>(status);
}

Duration Writeback::step() {
  DirtyState state = measure();
  Lock lock(mutex_);
  if ((state.cache_failed && rescuers_ == 0) || !check_writable()) return kUntilWoken;
  state.must_drain |= waiters_ != 0;
  amend(state);
  const TimePoint now = env.runtime.now();
  const Pace pace = pacer_.decide(now, state);
  const Duration longest = waiters_ == 0 ? pause_ : is_strict_ ? kShortBackOff : kAgain;
  if (const TimePoint end = last_failure_ + std::min(pause_, longest); now < end) return end - now;

  if (!is_cleaning_ && should_clean(pace)) {
    due_while_cleaning_ = sent_ + unsent(state.dirty);
    is_cleaning_ = true;
    const OnLeaving done([this] { is_cleaning_ = false; });
    if (!queue_.empty()) wake();
    if (!run_unlocked(lock, [this] { return clean(); })) note_setback();
    progressed_.notify_all();
    return kAgain;
  }
  if (const Duration rest = prepare(pace, state); rest != kAgain) return rest;
  if (!queue_.empty()) return send_next(lock, pace);
  if (unscanned_.empty() ? !is_quiet() : is_steering_) return kOthersAtWork;

  is_steering_ = true;
  const OnLeaving done([this] { is_steering_ = false; });
  if (const SectorRange before = unscanned_; !before.empty()) {
    SectorRange rest = before;
    WriteRuns runs;
    run_unlocked(lock, [&] { return scan(rest, runs); });
    if (unscanned_ != before) return kAgain;  // The pass has been abandoned.
    unscanned_ = rest;
    queue_.splice(queue_.end(), runs);
  } else if (!run_unlocked(lock, [this] { return end_pass(); })) {
    note_setback();
  } else if (is_strict_) {
    last_success_ = env.runtime.now();
    note_recovery();
  }
  progressed_.notify_all();
  return kAgain;
}

Duration Writeback::send_next(Lock& lock, const Pace& pace) {
  Budget& budget = link.budget();
  const uint32_t most =
      is_strict_ && failures_in_a_row_ != 0 ? 1 : most_writes_at_once(env.settings, link);
  // Clients wait for a rescue, so it has no time to learn what the link takes.
  const bool insists = rescuers_ != 0 || (env.settings.writeback_threads.get() != 0 &&
                                          !(pace.yields && budget.serves_misses()));
  const Budget::Need need{Way::kWrite, queue_.front().bytes, pace.yields, insists};
  const std::optional<Budget::Grant> grant = sending_ < most ? budget.take(need) : std::nullopt;
  if (!grant) return kOthersAtWork;

  WriteRuns taken;
  taken.splice(taken.end(), queue_, queue_.begin());
  const WriteRun& run = taken.front();
  // A backing may have to write the zeroes of a sweep, so they count against the rate.
  pacer_.note_write(is_strict_ ? run.bytes : to_bytes(run.range.length()));
  ++sending_;
  const OnLeaving done([this] { --sending_; });
  if (sending_ < most && !queue_.empty() && budget.has_room(need)) wake();
  const OnLeaving retry([&] {
    if (is_strict_) queue_.splice(queue_.begin(), taken);
  });
  if (!run_unlocked(lock, [&] { return send(run); })) return kAgain;
  last_success_ = env.runtime.now();
  failures_in_a_row_ = 0;
  sent_ += run.bytes;
  pacer_.note_landed(last_success_, run.bytes);
  taken.clear();
  landed_.notify_all();
  return kAgain;
}

void Writeback::note_failure(const Error& error) {
  counters.add(VolumeCounter::kWritebackErrors);
  ++failures_;
  ++failures_in_a_row_;
  last_failure_ = env.runtime.now();
  const uint32_t excused = std::min(failures_in_a_row_, kFailuresOfABadRegion - 1);
  pause_ = is_strict_ ? backoff(std::max(failures_in_a_row_, setbacks_), kLongestBackOff)
                      : backoff(failures_in_a_row_ - excused, kShortBackOff);
  // A server that has lost its backing to another has said so.
  if (!std::exchange(error_, error) && check_writable()) {
    env.runtime.log(Severity::kError,
                    "writeback is failing, and the data stays dirty: " + error.message);
  }
}

void Writeback::note_setback() {
  last_failure_ = env.runtime.now();
  pause_ = std::max(pause_, backoff(++setbacks_, kLongestBackOff));
}

void Writeback::note_recovery() {
  failures_in_a_row_ = setbacks_ = 0;
  if (std::exchange(error_, std::nullopt))
    env.runtime.log(Severity::kNotice, "writeback works again");
}

Status Writeback::send_until(const Outcome& outcome, const Progress& progress, bool is_rescue) {
  wake();  // Even with nothing dirty, a failed flush may be due again.
  const DirtyState at_start = measure();
  Lock lock(mutex_);
  if (std::optional<Status> status = outcome(at_start)) return *status;
  const TimePoint began = env.runtime.now();
  const uint64_t failures_before = failures_;
  const ByteCount sent_before = sent_;
  ++waiters_;
  rescuers_ += is_rescue ? 1 : 0;
  const OnLeaving count([&] {
    if (!lock) lock.lock();
    --waiters_;
    rescuers_ -= is_rescue ? 1 : 0;
  });

  for (bool helps = false;;) {
    lock.unlock();
    const bool is_working = (!wake() || helps) && step() == kAgain;
    const DirtyState state = measure();
    lock.lock();
    const ByteCount done = sent_ - sent_before;
    const ByteCount total = done + unsent(state.dirty);
    lock.unlock();
    const bool goes_on = !progress || progress(done, total);
    lock.lock();
    if (std::optional<Status> status = outcome(state)) return *status;
    if (state.cache_failed && !is_rescue) return Error{EIO, "the cache has failed"};
    TRY(check_writable());
    if (std::optional<Error> why = reason_to_give_up(began, failures_before, state)) return *why;
    if (!goes_on) return Error{ECANCELED, "the drain was cancelled"};
    if (is_working) continue;
    progressed_.wait(lock, env.runtime.now() + kOthersAtWork * 2);
    // A write that waits for its turn holds a range, for which all background threads may wait.
    helps = is_strict_ && is_quiet();
  }
}

std::optional<Error> Writeback::reason_to_give_up(TimePoint since, uint64_t failures_before,
                                                  const DirtyState& state) const {
  const TimePoint now = env.runtime.now();
  const bool is_stuck = now - std::max(last_success_, since) > kDrainPatience;
  if (is_stuck && state.backing.is_given_up) return no_answer("the backing", *state.backing.outage);
  const uint32_t tries = is_strict_ ? kTriesWhileWaiting : kFailuresOfABadRegion;
  const bool keeps_failing = (is_stuck && failures_in_a_row_ >= tries) ||
                             (is_strict_ && now - since > kDrainPatience && setbacks_ >= tries);
  return keeps_failing && failures_ - failures_before >= tries ? error_ : std::nullopt;
}

void Writeback::note_cost(ByteCount bytes, ByteCount dirty) {
  if (!dirty) return;
  cost_ = {static_cast<double>(bytes.value) / static_cast<double>(dirty.value), sent_,
           ByteCount(counters.get(VolumeCounter::kWritebackBytes))};
}

// Data that has been sent stays dirty for a while, so this counts from `note_cost`.
ByteCount Writeback::unsent(ByteCount dirty) const {
  if (!dirty) return 0_B;
  const ByteCount least = std::min(dirty, kSectorSize);
  // Meanwhile the counts of dirty and of cleaned data are out of step.
  if (is_cleaning_) return std::max(due_while_cleaning_, sent_ + least) - sent_;
  const ByteCount now_cleaned(counters.get(VolumeCounter::kWritebackBytes));
  const ByteCount all = dirty + now_cleaned - std::min(now_cleaned, cost_.cleaned);
  const ByteCount due(static_cast<uint64_t>(cost_.per_dirty_byte * static_cast<double>(all.value)));
  return std::max(due - std::min(due, sent_ - cost_.sent), least);
}

Writeback::Figures Writeback::figures(ByteCount dirty) {
  const Lock lock(mutex_);
  return {pacer_.allowed_rate(), pacer_.throughput(), unsent(dirty), error_ ? error_->message : ""};
}

}  // namespace bcache
