#include "engine/epochs/ownership.h"

namespace bcache {

JournalHeader Ownership::saying(OwnerState state) {
  JournalHeader next = header_;
  next.is_in_use = state != OwnerState::kComplete;
  next.is_behind = state == OwnerState::kIncomplete;
  if (next.is_behind && !header_.is_behind) next.moment = runtime_.wall_time();
  return next;
}

Status Ownership::raise(OwnerState state, const FlushMaker& flusher) {
  if (!runtime_.upholds(Rule::kBehindBeforeDirty)) state = std::min(state, OwnerState::kInUse);
  if (is_claimed_ && at_least_ >= state) return {};
  const std::lock_guard turn(gate_);
  TRY(complete_claim(state, flusher));
  return at_least_ >= state ? Status() : write(saying(std::max(state, header_.state())), flusher);
}

Status Ownership::complete_claim(OwnerState state, const FlushMaker& flusher) {
  if (is_claimed_) return {};
  if (!has_tenure_) {
    TRY(still_ours());
    const Result<uint64_t> tenure = ledger_->propose_tenure();
    TRY(tenure);
    JournalHeader next = saying(std::max(state, header_.state()));
    next.tenure = *tenure;
    TRY(write(next, flusher));
    has_tenure_ = true;
    ledger_->confirm_tenure();
    if (has_rival_) sleep_for(runtime_, kOwnerCheckInterval * 2);
  }
  if (replay_) {
    TRY(check());
    if (const Status replayed = replay_(flusher); !replayed)
      return replayed.error().during("replaying the backing's journal");
    JournalHeader next = header_;
    next.seal.reset();
    TRY(write(next, flusher));
  }
  is_claimed_ = true;
  return {};
}

Status Ownership::lower(OwnerState state, const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  if (!is_claimed_ || header_.seal) return {};
  JournalHeader next = saying(std::min(state, at_most_.load()));
  const Result<uint64_t> tenure = ledger_->propose_tenure();
  TRY(tenure);
  next.tenure = *tenure;
  TRY(write(next, flusher));
  ledger_->confirm_tenure();
  return {};
}

Status Ownership::seal(uint64_t epoch, Seal seal, WallTime moment, const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  JournalHeader next = header_;
  next.is_behind = true;
  next.epoch = epoch;
  next.seal = seal;
  next.moment = moment;
  return write(next, flusher, runtime_.upholds(Rule::kFlushSeal));
}

Status Ownership::unseal(const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  JournalHeader next = header_;
  next.seal.reset();
  return write(next, flusher, runtime_.upholds(Rule::kFlushUnsealing));
}

JournalHeader Ownership::header() {
  const std::lock_guard turn(gate_);
  return header_;
}

Status Ownership::write(const JournalHeader& next, const FlushMaker& flusher, bool flushes) {
  std::unique_lock io(io_);
  TRY(read_and_compare());
  // If this fails, the backing may have either header.
  header_ = next;
  at_least_ = std::min(at_least_.load(), next.state());
  at_most_ = std::max(at_most_.load(), next.state());
  const CheckedFlush flush = flusher();
  Status status = part_.write_header(next);
  io.unlock();
  if (status && flushes) status = flush();
  if (!status) return status.error().during("writing the header of the backing's journal");
  at_least_ = at_most_ = next.state();
  io.lock();
  flushed_tenure_ = next.tenure;
  return {};
}

// All who wait for one slow read go by it.
Status Ownership::check(Duration fresh_for) {
  const TimePoint oldest = runtime_.now() - fresh_for;
  if (last_checked_.load() > oldest) return still_ours();
  const std::lock_guard turn(io_);
  return last_checked_.load() > oldest ? still_ours() : read_and_compare();
}

void Ownership::glance(Duration fresh_for) {
  if (last_checked_.load() > runtime_.now() - fresh_for || !part_.link().health().answers()) return;
  // Whoever holds it reads the header too.
  if (const std::unique_lock turn(io_, std::try_to_lock); turn)
    read_and_compare(Urgency::kOptional).ignore();
}

Status Ownership::check_owner_in(const JournalHeader& header) {
  return has_tenure_ && header.disk == disk_ && header.owner != cache_ ? yield_to(header)
                                                                       : Status();
}

Status Ownership::read_and_compare(Urgency urgency) {
  TRY(still_ours());
  const TimePoint began = runtime_.now();
  const Result<std::optional<JournalHeader>> read = part_.read_header(urgency);
  TRY(read);
  const std::optional<JournalHeader>& now = *read;
  const bool is_same_disk = now && now->disk == disk_;
  // A seal or a tenure whose write has failed may be missing.
  const bool is_ours =
      is_same_disk && now->owner == cache_ &&
      (now->tenure == header_.tenure || (has_tenure_ && now->tenure == flushed_tenure_)) &&
      now->epoch + 1 >= header_.epoch;
  if (is_ours || (!has_tenure_ && now == found_)) {
    last_checked_ = began;
    return {};
  }
  // Another's first use of the disk has given it another UUID.
  if (is_same_disk || (now && !found_ && !has_tenure_)) return yield_to(*now);
  return Error{ESTALE,
               "the backing no longer ends with its journal, so nothing is written to it. Bring "
               "the right one back, and the server goes on"};
}

Error Ownership::yield_to(const JournalHeader& found) {
  std::string finding = "the backing now belongs to " + found.owner_record().describe();
  if (found.owner == cache_) {
    finding = "the backing has been put back to an older copy, or claimed by a copy of this cache";
  } else if (found_ && found.owner == found_->owner) {
    finding += " again (its server is still running, or was restarted)";
  }
  return depose(runtime_, finding, found.owner_record());
}

}  // namespace bcache
