#include "engine/backing/backing_flusher.h"

namespace bcache {

Status BackingFlusher::flush() {
  Lock lock(env_.metadata);
  const uint64_t needed = begun_ + 1;
  lock.unlock();
  const std::lock_guard turn(gate_);
  lock.lock();
  if (succeeded_ >= needed) return {};
  ++begun_;
  unflushed_.begin_flush(lock, link_.volume());
  lock.unlock();

  if (Status status = link_.flush(); !status) {
    if (status.error().code != kNoAnswer) end_rewrites();
    recover_from(status.error());
    return status;
  }
  lock.lock();
  unflushed_.finish_flush(lock, link_.volume());
  succeeded_ = begun_;
  lock.unlock();
  return {};
}

CheckedFlush BackingFlusher::checked_flush() {
  return [this, failures_before = failures()]() -> Status {
    TRY(flush());
    return failures() == failures_before ? Status() : Error{EIO, "a flush of the backing failed"};
  };
}

void BackingFlusher::count_as_failed(const Error& no_answer) {
  const std::lock_guard turn(gate_);
  recover_from({EIO, no_answer.message});
}

void BackingFlusher::recover_from(const Error& error) {
  Lock lock(env_.metadata);
  if (error.code == kNoAnswer) return unflushed_.postpone_flush(lock, link_.volume());
  const UnflushedWrites::Dropped dropped = unflushed_.fail_flush(lock, link_.volume());
  if (dropped.were_owed) {
    ++losses_.count;
    losses_.last = error;
    unflushed_.set_loss(lock, link_.volume(), true);
  }
  lock.unlock();
  if (dropped.were_owed) {
    env_.runtime.log(Severity::kError,
                     "writes that the backing had not flushed may be lost: " + error.message);
  }
  if (dropped.cached.empty()) return;

  const bool may_keep = env_.settings.durability.get() != Durability::kNone && announce_dirty_();
  const auto keep_or_forget = [&](const Lock& held, Extent& extent) {
    if (extent.dirty) return false;
    extent.dirty = may_keep && map_.may_turn_dirty(held, extent);
    if (!extent.dirty) extent = Extent::erasure(extent.range);
    return true;
  };
  for (const SectorRange range : dropped.cached.ranges()) {
    if (const Status edited = map_.edit(range, keep_or_forget); !edited) {
      map_.give_up(edited.error().during("forgetting what the backing may have lost"));
    }
  }
  end_rewrites();  // Writeback may have filled a block from what has just been forgotten.
}

// None may bring back later what has been dropped.
void BackingFlusher::end_rewrites() {
  unflushed_.outdate(Lock(env_.metadata), link_.volume());
  link_.await_rewrites();
}

Status BackingFlusher::flush_if_written(Lock& lock, Audience audience) {
  const FlushDebt debt = unflushed_.debt(lock, link_.volume());
  if (debt == FlushDebt::kNone || !env_.runtime.upholds(Rule::kFlushBackingForClient)) return {};
  const Unlocked unlocked(lock);
  if (debt == FlushDebt::kOwed || audience == Audience::kOperator) return flush();
  // This only settles what the failed writes have left, and is not worth failing for.
  if (link_.health().answers()) flush().ignore();
  return {};
}

Status BackingFlusher::flush_writes(Audience audience) {
  Lock lock(env_.metadata);
  if (audience == Audience::kClients && link_.is_offline() &&
      unflushed_.is_owed_by_last_run(lock, link_.volume()))
    return BackingLink::offline_error();
  if (losses_.count == 0 && unflushed_.has_loss(lock, link_.volume())) {
    // An earlier server's, which no drain could make good.
    losses_ = {.count = 1, .last = {EIO, "they were not flushed when an earlier server ended"}};
    losses_.reported[Audience::kOperator] = 1;
  }
  // Not with the report itself, which a kill could keep from its client.
  if (losses_.reported[Audience::kClients] == losses_.count)
    unflushed_.set_loss(lock, link_.volume(), false);
  const uint64_t reported_before = losses_.reported[audience];
  Status status = flush_if_written(lock, audience);
  if (losses_.count == reported_before) return status;
  losses_.reported[audience] = losses_.count;
  return losses_.last.during("writes may have been lost").because(Reason::kWritesLost);
}

Status BackingFlusher::flush_write(uint64_t failures_before) {
  Lock lock(env_.metadata);
  TRY(flush_if_written(lock, Audience::kClients));
  if (unflushed_.failures(lock, link_.volume()) == failures_before) return {};
  return Error{EIO, "a flush of the backing failed, and may have dropped the write"};
}

uint64_t BackingFlusher::failures() {
  return unflushed_.failures(Lock(env_.metadata), link_.volume());
}

bool BackingFlusher::note_write(SectorRange range, FlushDebt debt, uint64_t failures_before) {
  const Lock lock(env_.metadata);
  unflushed_.note_write(lock, range, debt);
  return unflushed_.failures(lock, link_.volume()) == failures_before;
}

void BackingFlusher::note_failed_write(SectorRange range) {
  unflushed_.note_write(Lock(env_.metadata), range, FlushDebt::kDoubtful);
}

Duration BackingFlusher::step() {
  Lock lock(env_.metadata);
  const TimePoint deadline = unflushed_.flush_deadline(lock, link_.volume());
  if (deadline == kNever || stepping_) return kUntilWoken;
  if (const TimePoint now = env_.runtime.now(); now < deadline) return deadline - now;
  stepping_ = true;
  bool answers = false;
  {
    const Unlocked unlocked(lock);
    answers = link_.health().answers();
    // The next client to flush is told.
    if (answers) or_out_of_memory([&] { return flush(); }).ignore();
  }
  stepping_ = false;
  return answers ? kAgain : std::chrono::seconds(1);
}

}  // namespace bcache
