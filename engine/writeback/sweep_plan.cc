#include "engine/writeback/sweep_plan.h"

#include <fmt/core.h>

namespace bcache {
namespace {

// The backing is flushed after this much.
constexpr size_t kExtentsPerFlush = 4096;
constexpr ByteCount kBytesPerFlush = 64_MiB;
constexpr Duration kTimePerFlush = std::chrono::milliseconds(500);
// A drain gives up after this many failed sweeps.
constexpr uint64_t kDrainSweeps = 3;

}  // namespace

Duration SweepPlan::prepare(const Pace& pace, const DirtyState& state) {
  // The rest was overwritten or trimmed. `state` may be older than the sweep, so it proves nothing
  // to a drain.
  if (!state.dirty && has_runs_left()) abandon_sweep();
  if (sweep_ && !has_runs_left()) return kAgain;
  if (!state.dirty) {
    error_.reset();
    return kUntilWoken;
  }
  // The count of dirty data comes from the disk. If it is too high, every sweep is in vain.
  if (std::exchange(was_in_vain_, false)) return kOthersAtWork;
  if (pace.wait != Duration::zero()) return pace.wait;
  if (!sweep_) begin_sweep(pace);
  // Runs that wait for a flush take memory.
  return unflushed_.extents >= kExtentsPerFlush ? kOthersAtWork : kAgain;
}

void SweepPlan::begin_sweep(const Pace& pace) {
  // Where a partial block costs a read, every other sweep takes only the full ones. That gives
  // the rest time to fill.
  const bool has_large_blocks = link.write_grid().unit > Extent::kChunk;
  sweep_ = {.number = ++sweeps_,
            .began = env.runtime.now(),
            .failures_before = failures_,
            .whole_units_only = has_large_blocks && !pace.thorough && !partial_units_next_};
  // The old data may all be another volume's, or be unreadable.
  if (pace.oldest_first && !wrote_no_old_data_) sweep_->least_age = map.age_of_oldest_dirty();
  if (!sweep_->whole_units_only) wrote_no_old_data_ = false;
  partial_units_next_ = sweep_->whole_units_only;
  unscanned_ = link.sectors();
}

void SweepPlan::abandon_sweep() {
  sweep_->abandoned = true;
  unscanned_ = {};
  queue_.clear();
}

Status SweepPlan::scan(SectorRange& rest, WriteRuns& runs) {
  Lookup options{.dirty_only = true, .limit = kExtentsPerScan};
  const DirtyLookup lookup = [&](SectorRange range, std::vector<Extent>& out) {
    return map.lookup(range, out, options);
  };
  RunShape shape = writer.shape();
  if (rest.begin >= sweep_->counted) {
    DirtyCensus census;
    sweep_->counted = census.add(lookup, {shape.grid, rest});
    const Lock lock(mutex_);
    note_cost(census.in_units, census.dirty);
  }
  options.least_age = sweep_->least_age;
  shape.whole_units_only = sweep_->whole_units_only;
  Status scanned = scan_runs(lookup, shape, rest, runs);
  if (!scanned) rest.begin = map.first_dirty_node(rest).end;
  return scanned;
}

Status SweepPlan::send(const WriteRun& run) {
  Result<WrittenRun> written = writer.write(run.range);
  TRY(written);
  const Lock lock(mutex_);
  if (!written->unreadable.empty()) {
    note_failure(
        {EIO,
         fmt::format("the dirty data at offset {} is unreadable; see After damage in bcachectl(1)",
                     link.bytes_of(written->unreadable.front()).begin.value)});
  }
  if (written->extents.empty()) return {};
  sweep_->wrote = true;
  if (unflushed_.runs.empty()) unflushed_.since = env.runtime.now();
  unflushed_.extents += unflushed_.runs.emplace_back(std::move(*written)).extents.size();
  unflushed_.bytes += run.bytes;
  return {};
}

bool SweepPlan::should_clean(const Pace& /*pace*/) const {
  return !unflushed_.runs.empty() &&
         ((!has_runs_left() && is_quiet()) || unflushed_.extents >= kExtentsPerFlush ||
          unflushed_.bytes >= kBytesPerFlush ||
          env.runtime.now() - unflushed_.since >= kTimePerFlush);
}

Status SweepPlan::clean() {
  Lock lock(mutex_);
  std::vector<WrittenRun> runs = std::exchange(unflushed_, {}).runs;
  lock.unlock();
  if (env.runtime.upholds(Rule::kFlushBeforeClean)) TRY(flusher.flush());
  Status status;
  for (WrittenRun& run : runs) {
    if (Status marked = writer.mark_clean(run); !marked) {
      status = std::move(marked);
      continue;
    }
    for (const Extent& extent : run.extents)
      counters.add(VolumeCounter::kWritebackBytes, to_bytes(extent.range.length()));
  }
  return status;
}

Status SweepPlan::end_pass() {
  const Lock lock(mutex_);
  Sweep sweep = *std::exchange(sweep_, std::nullopt);
  const bool has_failed = failures_ != sweep.failures_before;
  if (has_failed) note_setback();
  if (sweep.abandoned || sweep.whole_units_only) return {};
  if (!has_failed) note_recovery();
  if (sweep.least_age != 0) {
    wrote_no_old_data_ = !sweep.wrote;
    return {};
  }
  was_in_vain_ = !sweep.wrote;
  // Even after a failure: what could not be written is no reason to hurry the rest for ever.
  pacer_.note_sweep(sweep.began);
  if (error_) sweep.outcome = *error_;
  last_ = std::move(sweep);
  return {};
}

Status SweepPlan::drain(const Progress& progress) {
  const uint64_t requests_before = measure().client_requests;
  Lock lock(mutex_);
  // A sweep under way has passed data that is dirty by now.
  if (sweep_) abandon_sweep();
  const uint64_t first = sweeps_ + 1;
  lock.unlock();
  const auto outcome = [&](const DirtyState& state) -> std::optional<Status> {
    if (!state.dirty) return Status();
    if (last_.number < first) return std::nullopt;
    const bool tried_enough = last_.number >= first + kDrainSweeps - 1;
    // Unless clients have made more, what is still dirty after a good sweep was only moved by GC in
    // the meantime, and another sweep leaves the volume clean.
    const bool is_enough = last_.outcome && state.client_requests != requests_before;
    return tried_enough || is_enough ? std::optional(last_.outcome) : std::nullopt;
  };
  return send_until(outcome, progress);
}

}  // namespace bcache
