#include "engine/journal/journal.h"

namespace bcache {
namespace {

// In units of the largest transaction.
constexpr uint64_t kCheckpointReserve = 3;
// No writer waits longer for its ration, so that none is starved by the others.
constexpr Duration kLongestWaitForRation = std::chrono::milliseconds(20);
constexpr ByteCount kEntryWorthCommitting = 128_KiB;

}  // namespace

void add_ring_writes(const Geometry& geometry, ByteCount position, ConstBytes bytes,
                     std::vector<MemberWrite>& writes) {
  while (!bytes.empty()) {
    const ByteCount at = position % geometry.journal_size;
    const ByteCount length = std::min(size_of(bytes), geometry.journal_size - at);
    for (size_t device = 0; device < kMaxDevices; ++device) {
      writes.push_back({device,
                        {geometry.journal_offset() + at, bytes.first(length.value)},
                        DeviceCounter::kJournalWritten});
    }
    position += length;
    bytes = bytes.subspan(length.value);
  }
}

Journal::Journal(Environment& env, CacheDevices& devices, SuperblockStore& superblocks)
    : env_(env),
      devices_(devices),
      superblocks_(superblocks),
      job_(env.dispatcher, "bcache-journal", [this] { return step(); }) {}

void Journal::set_reclaimer(std::function<Status()> checkpoint,
                            std::function<void()> wake_checkpointer) {
  checkpoint_ = std::move(checkpoint);
  wake_checkpointer_ = std::move(wake_checkpointer);
}

void Journal::allow_for_buckets(const Lock& /*lock*/, uint64_t buckets) {
  const ByteCount largest = env_.geometry.largest_transaction(buckets * kMaxDevices);
  largest_transaction_ = std::max(largest_transaction_, largest.round_up(env_.geometry.block_size));
}

void Journal::resume(const Lock& lock, JournalState state) {
  for (const Member& member : superblocks_.get().members) allow_for_buckets(lock, member.buckets);
  seed_ = state.seed;
  tail_ = state.tail;
  head_ = state.head;
  durable_ = head_.sequence - 1;
  last_records_ = std::move(state.last_records);
}

bool Journal::fits(const Lock& lock, ByteCount extra, uint64_t spare_transactions) const {
  const ByteCount entry = JournalEntry::kHeaderSize + size_of(records_) + expected_ + extra;
  return !enabled_ || used(lock) + entry.round_up(env_.geometry.block_size) +
                              largest_transaction_ * spare_transactions <=
                          env_.geometry.journal_size;
}

bool Journal::could_set_aside(const Lock& lock, ByteCount bytes) const {
  // The open entry will be written twice, and the last one once more.
  const ByteCount echoes =
      size_of(records_) + expected_ + (last_records_ ? size_of(*last_records_) : 0_B);
  return fits(lock, echoes + bytes, kCheckpointReserve + 1);
}

Status Journal::wait_for_room(Lock& lock) {
  while (!devices_.failed() && !has_room(lock)) TRY(reclaim(lock));
  return devices_.failed() ? Status(devices_.failure()) : Status();
}

void Journal::keep_to_ration(Lock& lock) {
  const auto is_used_up = [&] {
    // The open entry will be written twice.
    return ration_ && claimed() + (size_of(records_) + expected_) * 2 > ration_->end;
  };
  if (!is_used_up()) return;
  const TimePoint last = env_.runtime.now() + kLongestWaitForRation;
  while (is_used_up() && env_.runtime.now() < last) ration_raised_.wait(lock, last);
}

void Journal::begin_rationing(const Lock& lock) {
  if (!enabled_) return;
  const ByteCount ring = env_.geometry.journal_size;
  const ByteCount usable = ring - std::min(ring, largest_transaction_ * (kCheckpointReserve + 1));
  ration_ = Ration{{claimed(), std::max(claimed(), tail_.position + usable)}};
  raise_ration(lock, 0);
}

void Journal::raise_ration(const Lock& /*lock*/, double share) {
  if (!ration_) return;
  // An eighth comes at once, and another is kept for the checkpoint's last steps.
  const double handed_out = static_cast<double>(ration_->free.length().value) * (1 + 6 * share) / 8;
  ration_->end = ration_->free.begin + ByteCount(static_cast<uint64_t>(handed_out));
  ration_raised_.notify_all();
}

void Journal::end_rationing(const Lock& /*lock*/) {
  ration_.reset();
  ration_raised_.notify_all();
}

Status Journal::reclaim(Lock& lock) {
  const Unlocked unlocked(lock);
  return checkpoint_();
}

bool Journal::wants_checkpoint(const Lock& lock) const {
  // Replay keeps the entries' keys in memory.
  const ByteCount replayable = std::max(env_.settings.memory.get(), kMinimumMemory);
  return used(lock) > replayable / 2 || used(lock) + set_aside_ > env_.geometry.journal_size / 2;
}

void Journal::release_before(const Lock& /*lock*/, JournalCursor tail) {
  tail_ = tail;
  if (tail_ == head_) last_records_.reset();
}

void Journal::note_activity() {
  if (!is_empty()) return;
  waiting_since_ = env_.runtime.now();
  // A busy worker polls, which spares every flushed write a wake-up.
  if (std::exchange(job_is_idle_, false)) job_.wake();
}

void Journal::append(const Lock& lock, const JournalRecord& record) {
  note_activity();
  Encoder out(records_);
  encode_record(out, record);
  if (size_of(records_) >= kEntryWorthCommitting) hurry(lock);
}

void Journal::expect(const Lock& /*lock*/, ByteCount record_bytes) {
  note_activity();
  expected_ += record_bytes;
}

void Journal::hurry(const Lock& /*lock*/) {
  if (!is_empty() && !std::exchange(hurried_, true)) job_.wake();
}

void Journal::disable(const Lock& /*lock*/) {
  enabled_ = false;
  last_records_.reset();
}

bool Journal::try_enable(const Lock& lock) {
  enabled_ = true;
  tail_ = head_;
  enabled_ = has_room(lock);
  return enabled_;
}

bool Journal::try_stage(const Lock& lock) {
  if (unstaged_ <= durable_ || !enabled_ || !env_.runtime.upholds(Rule::kStageBeforeAnswer))
    return true;
  // As with a commit, records that leave a device out must never be replayed with it.
  if (superblocks_.omits_a_drop()) return false;
  if (superblocks_.has_announced_dirty()) stage_.keep(lock);
  const uint64_t closed = head_.sequence - 1;
  if (closed > durable_ && env_.runtime.upholds(Rule::kStageClosedEntry) &&
      !(last_records_ && stage_.log(lock, closed, *last_records_, {}, true))) {
    return false;
  }
  states_.clear();
  Encoder states(states_);
  for (CommitParticipant* participant : participants_)
    participant->contribute_to_stage(lock, states);
  if (!stage_.log(lock, head_.sequence, records_, states_, false)) return false;
  unstaged_ = 0;
  return true;
}

Status Journal::commit_through(Lock& lock, uint64_t sequence) {
  sequence = std::min(sequence, last_sequence(lock));
  while (durable_ < sequence) {
    if (committing_) {
      await_commit(lock, sequence);
    } else {
      TRY(write_entry(lock));
    }
  }
  // A device's keys go with it, and nothing is logged for them.
  if (!superblocks_.omits_a_drop()) return {};
  const Unlocked unlocked(lock);
  return superblocks_.record_dropped_devices();
}

// Returns when `sequence` is durable, or this thread is to run the next commit.
void Journal::await_commit(Lock& lock, uint64_t sequence) {
  Wakeup wakeup;
  waiters_.push_back({sequence, &wakeup});
  const Unlocked unlocked(lock);
  wakeup.wait();
}

// Wakes only those that can go on, and outside the lock: a switch of threads can cost more than the
// rest of a flushed write.
void Journal::end_commit(Lock& lock) {
  committing_ = false;
  std::list<Waiter> woken;
  bool has_leader = false;
  for (auto next = waiters_.begin(); next != waiters_.end();) {
    const auto waiter = next++;
    if (waiter->sequence <= durable_ || devices_.failed()) {
      woken.splice(woken.end(), waiters_, waiter);
    } else if (!std::exchange(has_leader, true)) {
      woken.splice(woken.begin(), waiters_, waiter);
    }
  }
  if (woken.empty()) return;
  const Unlocked unlocked(lock);
  for (const Waiter& waiter : woken) waiter.wakeup->give();
}

Status Journal::write_entry(Lock& lock) noexcept {
  committing_ = true;
  const OnLeaving tell_others([&] { end_commit(lock); });
  if (devices_.failed()) return devices_.failure();
  const bool journaled = enabled_;
  const bool with_echo =
      last_records_ && fits(lock, size_of(*last_records_) + set_aside_, kCheckpointReserve);
  const std::optional<ByteVector> echo = std::exchange(last_records_, std::nullopt);
  ByteVector records = std::exchange(records_, {});
  Encoder encoder(records);
  for (CommitParticipant* participant : participants_) participant->contribute(lock, encoder);
  expected_ = 0_B;
  hurried_ = false;

  JournalEntry entry{head_, records};
  if (with_echo) entry.echo = *echo;
  ++head_.sequence;
  if (journaled) {
    head_.position += entry.size(env_.geometry);
    INVARIANT(used(lock) <= env_.geometry.journal_size);
    last_records_ = records;
  }
  if (wants_checkpoint(lock)) request_checkpoint();

  std::vector<MemberWrite> writes;
  for (CommitParticipant* participant : participants_) participant->add_writes(lock, writes);
  Status status;
  {
    const Unlocked unlocked(lock);
    AlignedBuffer encoded;
    if (journaled) {
      encoded = entry.encode(env_.geometry, seed_);
      add_ring_writes(env_.geometry, entry.at.position, encoded.bytes(), writes);
    }
    // The entry leaves a dropped device out of its accounts, so it must never be replayed with it.
    status = superblocks_.record_dropped_devices();
    const bool flushes = journaled && env_.runtime.upholds(Rule::kFlushCommit);
    if (status) status = flushes ? devices_.write_durably(writes) : devices_.write(writes);
    if (status) status = superblocks_.record_dropped_devices();
  }
  TRY(status);

  durable_ = entry.at.sequence;
  for (CommitParticipant* participant : participants_) participant->committed(lock);
  env_.statistics.counters.add(CacheCounter::kCommits);
  return {};
}

Duration Journal::step() {
  Lock lock(env_.metadata);
  // An idle journal ends with an entry that only echoes. That gives the last real one its second
  // copy, and proves to replay that it was finished.
  const bool unsealed = last_records_ && !last_records_->empty() && has_room(lock);
  if (devices_.failed() || (is_empty() && !unsealed)) {
    job_is_idle_ = true;
    return kUntilWoken;
  }
  const Duration delay = env_.settings.journal_delay.get();
  const Duration echo_delay = delay / 5;
  const Duration wait = waiting_since_ + (is_empty() ? echo_delay : delay) - env_.runtime.now();
  if (wait > Duration::zero() && !hurried_) return std::min(wait, echo_delay);
  if (committing_) {
    await_commit(lock, durable_ + 1);
  } else {
    write_entry(lock).ignore();  // A failure has retired the cache, and says so itself.
  }
  return kAgain;
}

}  // namespace bcache
