#include "engine/writeback/sweeper.h"

#include <fmt/core.h>

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

using std::chrono::milliseconds;

constexpr size_t kExtentsPerScan = 1024;
// The backing is flushed after this much.
constexpr size_t kExtentsPerFlush = 4096;
constexpr ByteCount kBytesPerFlush = 64_MiB;
constexpr Duration kTimePerFlush = milliseconds(500);

constexpr uint32_t kFailuresBeforeBackOff = 16;
// A drain gives up after this many failed sweeps.
constexpr uint64_t kDrainSweeps = 3;

}  // namespace

Sweeper::Sweeper(Means means)
    : env_(means.env),
      map_(means.map),
      link_(means.link),
      flusher_(means.flusher),
      writer_(means.writer),
      counters_(means.counters),
      measure_(std::move(means.measure)),
      wake_(std::move(means.wake)),
      pacer_(env_.settings) {}

Duration Sweeper::step() {
  DirtyState state = measure_();
  if (state.cache_failed) return kUntilWoken;
  const uint32_t most_writing = most_writes_at_once(env_.settings, link_);
  Lock lock(mutex_);
  const TimePoint now = env_.runtime.now();
  state.must_drain |= drains_ != 0;
  const Pace pace = pacer_.decide(now, state);

  if (should_settle(now)) {
    settle(lock);
    return kAgain;
  }
  const bool scanned_all = sweep_ && queue_.empty() && sweep_->cursor >= link_.sectors().end;
  if (scanned_all && is_quiet() && written_.empty()) {
    // The count of dirty data comes from the disk. If it is too high, every sweep is in vain.
    const bool was_in_vain = state.dirty && !sweep_->wrote && !sweep_->abandoned &&
                             !sweep_->whole_units_only && sweep_->least_age == 0;
    finish_sweep(now);
    return was_in_vain ? kOthersAtWork : kAgain;
  }
  if (scanned_all) return kOthersAtWork;
  if (!sweep_ && !state.dirty) {
    error_.reset();
    return kUntilWoken;
  }
  if (!state.dirty) {
    // The rest was overwritten or trimmed. `state` may be older than the sweep, so it proves
    // nothing to a drain.
    abandon_sweep();
    return kAgain;
  }
  if (now < resume_at_ && drains_ == 0) return std::min<Duration>(resume_at_ - now, kTimePerFlush);
  if (pace.wait != Duration::zero()) return pace.wait;

  if (!sweep_) begin_sweep(now, pace);
  if (queue_.empty()) {
    if (scanning_) return kOthersAtWork;
    scan(lock);
  } else {
    const uint32_t allowed = writes_allowed(env_.settings, link_, window_, pace, most_writing);
    const uint32_t room = allowed - std::min(allowed, writing_);
    if (room == 0) return kOthersAtWork;
    // Runs that wait for a flush take memory.
    if (settling_ && written_extents_ >= kExtentsPerFlush) return kOthersAtWork;
    if (room > 1 && queue_.size() > 1) wake_();
    write_next(lock, most_writing);
  }
  return kAgain;
}

void Sweeper::begin_sweep(TimePoint now, const Pace& pace) {
  // Where a partial block costs a read, every other sweep takes only the full ones. That gives
  // the rest time to fill.
  const bool has_large_blocks = link_.write_grid().unit > Extent::kChunk;
  sweep_ = {.number = ++sweeps_,
            .began = now,
            .cursor = link_.sectors().begin,
            .whole_units_only = has_large_blocks && !pace.thorough && !partial_units_next_};
  // The old data may all be another volume's, or be unreadable.
  if (pace.oldest_first && !wrote_no_old_data_) sweep_->least_age = map_.age_of_oldest_dirty();
  if (!sweep_->whole_units_only) wrote_no_old_data_ = false;
  partial_units_next_ = sweep_->whole_units_only;
}

void Sweeper::abandon_sweep() {
  sweep_->abandoned = true;
  sweep_->cursor = kWholeIndex.end;
  queue_.clear();
}

void Sweeper::finish_sweep(TimePoint now) {
  Sweep sweep = *std::exchange(sweep_, std::nullopt);
  if (!sweep.outcome) resume_at_ = now + back_off(failed_sweeps_in_a_row_++);
  if (sweep.abandoned || sweep.whole_units_only) return;
  if (sweep.outcome) {
    failed_sweeps_in_a_row_ = 0;
    if (std::exchange(error_, std::nullopt))
      env_.runtime.log(Severity::kNotice, "writeback works again");
  }
  if (sweep.least_age != 0) {
    wrote_no_old_data_ = !sweep.wrote;
    return;
  }
  // Even after a failure: what could not be written is no reason to hurry the rest for ever.
  pacer_.note_sweep(sweep.began);
  last_ = std::move(sweep);
  progressed_.notify_all();
}

void Sweeper::scan(Lock& lock) {
  const SectorRange rest{sweep_->cursor, link_.sectors().end};
  RunShape shape = writer_.shape();
  shape.whole_units_only = sweep_->whole_units_only;
  const uint32_t least_age = sweep_->least_age;
  std::vector<WriteRun> runs;
  scanning_ = true;
  lock.unlock();
  const Result<Sector> reached = or_out_of_memory([&] {
    std::vector<Extent> extents;
    Result<Sector> end = map_.lookup(
        rest, extents, {.dirty_only = true, .limit = kExtentsPerScan, .least_age = least_age});
    runs = plan_runs(extents, shape);
    return end;
  });
  const Sector next = resume_after(runs, reached ? *reached : map_.first_dirty_node(rest).end);
  lock.lock();
  scanning_ = false;
  if (!reached) note_failure(reached.error());
  if (sweep_->abandoned) return;
  queue_.assign(runs.begin(), runs.end());
  sweep_->cursor = next;
}

void Sweeper::write_next(Lock& lock, uint32_t most) {
  const WriteRun run = queue_.front();
  queue_.pop_front();
  const ByteCount bytes = to_bytes(run.range.length());
  pacer_.note_write(bytes);
  const WriteWindow::Ticket ticket = window_.send(++writing_);
  lock.unlock();
  const TimePoint began = env_.runtime.now();
  Result<WrittenRun> written = or_out_of_memory([&] { return writer_.write(run.range); });
  lock.lock();
  --writing_;
  if (!written) return note_failure(written.error());

  last_success_ = env_.runtime.now();
  failures_in_a_row_ = 0;
  if (!written->unreadable.empty()) {
    note_failure(
        {EIO,
         fmt::format("the dirty data at offset {} is unreadable; see After damage in bcachectl(1)",
                     link_.bytes_of(written->unreadable.front()).begin.value)});
  }
  if (written->extents.empty()) return;
  sweep_->wrote = true;
  window_.finish(ticket, run.kind == ExtentKind::kData ? bytes : 0_B, last_success_ - began, most);
  if (written_.empty()) first_written_ = last_success_;
  written_extents_ += written->extents.size();
  written_bytes_ += run.kind == ExtentKind::kData ? bytes : 0_B;
  written_.push_back(std::move(*written));
}

bool Sweeper::should_settle(TimePoint now) const {
  if (written_.empty() || settling_) return false;
  const bool sweep_done = queue_.empty() && is_quiet() && sweep_->cursor >= link_.sectors().end;
  return sweep_done || written_extents_ >= kExtentsPerFlush || written_bytes_ >= kBytesPerFlush ||
         now - first_written_ >= kTimePerFlush;
}

Status Sweeper::flush_and_mark_clean(std::vector<WrittenRun> runs) {
  if (env_.runtime.upholds(Rule::kFlushBeforeClean)) TRY(flusher_.flush());
  Status status;
  for (WrittenRun& run : runs) {
    if (Status marked = writer_.mark_clean(run); !marked) {
      status = std::move(marked);
      continue;
    }
    for (const Extent& extent : run.extents) {
      counters_.add(VolumeCounter::kWritebackBytes, to_bytes(extent.range.length()));
    }
  }
  return status;
}

void Sweeper::settle(Lock& lock) {
  std::vector<WrittenRun> runs = std::exchange(written_, {});
  written_extents_ = 0;
  written_bytes_ = {};
  settling_ = true;
  if (!queue_.empty()) wake_();
  lock.unlock();
  const Status status = or_out_of_memory([&] { return flush_and_mark_clean(std::move(runs)); });
  lock.lock();
  settling_ = false;
  if (status) return;
  note_failure(status.error());
  resume_at_ = env_.runtime.now() + back_off(failed_sweeps_in_a_row_);
}

void Sweeper::note_failure(const Error& error) {
  counters_.add(VolumeCounter::kWritebackErrors);
  if (!error_) {
    env_.runtime.log(Severity::kError,
                     "writeback is failing, and the data stays dirty: " + error.message);
  }
  error_ = error;
  if (sweep_->outcome) sweep_->outcome = error;
  if (++failures_in_a_row_ >= kFailuresBeforeBackOff) {
    // Short of the longest, so that the sweep still gets past a bad region.
    resume_at_ =
        env_.runtime.now() +
        std::min(back_off(failures_in_a_row_ - kFailuresBeforeBackOff), kLongestBackOff / 8);
  }
}

Status Sweeper::drain(const Progress& progress) {
  const DirtyState at_start = measure_();
  Lock lock(mutex_);
  ++drains_;
  // A sweep under way has passed data that is dirty by now.
  if (sweep_) abandon_sweep();
  const uint64_t first_sweep = sweeps_ + 1;
  failures_in_a_row_ = 0;
  last_success_ = env_.runtime.now();

  const OnLeaving count([&] {
    if (!lock) lock.lock();
    --drains_;
  });
  std::optional<Status> outcome;
  while (!outcome) {
    lock.unlock();
    const bool is_working = !wake_() && step() == kAgain;
    const DirtyState state = measure_();
    const ByteCount total = std::max(at_start.dirty, state.dirty);
    const bool goes_on = !progress || progress(total - state.dirty, total);
    lock.lock();
    outcome = drain_outcome(first_sweep, state, at_start.client_requests);
    if (!outcome && !goes_on) outcome = Error{ECANCELED, "the drain was cancelled"};
    if (!outcome && !is_working) progressed_.wait(lock, env_.runtime.now() + kOthersAtWork * 2);
  }
  return *outcome;
}

std::optional<Status> Sweeper::drain_outcome(uint64_t first_sweep, const DirtyState& state,
                                             uint64_t requests_at_start) {
  if (!state.dirty) return Status();
  if (state.cache_failed) return Error{EIO, "the cache has failed"};
  if (env_.runtime.now() - last_success_ > kDrainPatience) {
    if (state.backing.is_given_up) return no_answer("the backing", *state.backing.outage);
    if (error_ && failures_in_a_row_ >= kFailuresBeforeBackOff) return *error_;
  }
  if (last_.number < first_sweep) return std::nullopt;
  const bool tried_enough = last_.number >= first_sweep + kDrainSweeps - 1;
  if (!last_.outcome) return tried_enough ? std::optional(last_.outcome) : std::nullopt;
  // It is all on the backing. But unless clients have made more, what is still dirty was only
  // moved by GC in the meantime, and another sweep leaves the volume clean.
  if (tried_enough || state.client_requests != requests_at_start) return Status();
  return std::nullopt;
}

Rescued Sweeper::rescue(const RangeSet& ranges) {
  return rescue_dirty_data(env_.runtime, ranges, map_, writer_, flusher_,
                           most_writes_at_once(env_.settings, link_));
}

Writeback::Figures Sweeper::figures() {
  const Lock lock(mutex_);
  return {pacer_.allowed_rate(), pacer_.throughput(), error_ ? error_->message : ""};
}

}  // namespace bcache
