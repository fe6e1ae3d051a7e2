#include "engine/epochs/ownership.h"

namespace bcache {

Ownership::Ownership(Runtime& runtime, ReservedPart& part, std::optional<JournalHeader> found,
                     JournalHeader own)
    : runtime_(runtime),
      part_(part),
      found_(std::move(found)),
      disk_(own.disk),
      cache_(own.owner),
      header_(std::move(own)),
      is_sealed_(header_.seal.has_value()),
      is_visitor_(header_.is_offered && found_->owner != cache_),
      is_shared_(is_visitor_ || (header_.is_offered && header_.is_in_use)),
      is_released_(is_visitor_ && !header_.is_in_use) {
  // An offer outlasts a kill and a restart, but not a stop.
  header_.is_offered = is_shared_ && !is_visitor_;
  if (!header_.is_offered) header_.hot_pieces = 0;
  const bool is_still_arriving =
      found_ && found_->owner == cache_ && runtime_.upholds(Rule::kRememberArrival);
  if (!is_still_arriving) header_.taken_from = is_visitor_ ? found_->owner : Uuid();
  has_rival_ = !header_.taken_from.is_null();
}

JournalHeader Ownership::saying(OwnerState state) {
  JournalHeader next = header_;
  next.is_in_use = state != OwnerState::kComplete;
  next.is_behind = state == OwnerState::kIncomplete;
  next.is_offered &= !next.is_behind;
  if (next.is_behind && !header_.is_behind) next.moment = runtime_.wall_time();
  return next;
}

Status Ownership::raise(OwnerState state, const FlushMaker& flusher) {
  if (!runtime_.upholds(Rule::kBehindBeforeDirty)) state = std::min(state, OwnerState::kInUse);
  const auto says_so = [&] { return is_claimed_ && at_least_ >= state && !old_end_.load(); };
  if (says_so()) return {};
  const std::lock_guard turn(gate_);
  TRY(complete_claim(state, flusher));
  return says_so() ? Status() : write(saying(std::max(state, header_.state())), flusher);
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
    if (has_rival_ && !is_shared_) sleep_for(runtime_, kOwnerCheckInterval * 2);
  }
  if (!is_shared_ && !header_.taken_from.is_null()) TRY(forget_old_owner(flusher));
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
  // A sealed header is still renewed, or through a long backlog it would never be.
  if (!is_claimed_ || (header_.seal && state != OwnerState::kIncomplete)) return {};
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
  next.is_offered = false;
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

Status Ownership::offer(std::optional<uint8_t> hot_pieces, const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  if (hot_pieces && header_.seal) return Error{EAGAIN, "an epoch is still going out: try again"};
  JournalHeader next = hot_pieces ? saying(OwnerState::kInUse) : header_;
  next.is_offered = hot_pieces.has_value();
  next.hot_pieces = hot_pieces.value_or(0);
  return write(next, flusher);
}

Status Ownership::end_sharing(const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  if (is_claimed_) TRY(forget_old_owner(flusher));
  const std::lock_guard io(io_);
  header_.taken_from = {};
  is_shared_ = is_visitor_ = false;
  return {};
}

// This also flushes a claim that has been written again.
Status Ownership::forget_old_owner(const FlushMaker& flusher) {
  JournalHeader next = header_;
  next.taken_from = {};
  return write(next, flusher);
}

Status Ownership::begin_move(const JournalLayout& layout, const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  {
    const std::lock_guard io(io_);
    old_end_ = header_.layout.backing_size;
    header_.former_size = header_.layout.data_size();
    header_.layout = layout;
    part_.link().resize(layout.backing_size);
  }
  return write(JournalHeader(header_), flusher, runtime_.upholds(Rule::kFlushMovedHeader));
}

Status Ownership::end_move(const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  JournalHeader next = header_;
  next.former_size = {};
  return write(next, flusher);
}

JournalHeader Ownership::header() {
  const std::lock_guard turn(gate_);
  return header_;
}

Duration Ownership::pause() const {
  const TimePoint now = runtime_.now();
  return is_urgent_ ? Duration() : std::max(next_write_.load(), now) - now;
}

// In short naps, since it may turn urgent.
void Ownership::await_pause() const {
  for (Duration left = pause(); left != Duration::zero(); left = pause())
    sleep_for(runtime_, std::min<Duration>(left, std::chrono::milliseconds(50)));
}

Status Ownership::put(const JournalHeader& header, bool is_new_place) {
  Status status = part_.write_header(header, is_new_place);
  if (part_.link().info().is_object_store) next_write_ = runtime_.now() + std::chrono::seconds(1);
  return status;
}

Status Ownership::write(const JournalHeader& next, const FlushMaker& flusher, bool flushes) {
  await_pause();
  std::unique_lock io(io_);
  TRY(read_and_compare());
  // If this fails, the backing may have either header.
  header_ = next;
  at_least_ = std::min(at_least_.load(), next.state());
  at_most_ = std::max(at_most_.load(), next.state());
  is_sealed_ = is_sealed_ || next.seal;
  const CheckedFlush flush = flusher();
  Status status = put(next, static_cast<bool>(old_end_.load()));
  io.unlock();
  if (status && flushes) status = flush();
  if (!status) return status.error().during("writing the header of the backing's journal");
  at_least_ = at_most_ = next.state();
  is_sealed_ = next.seal.has_value();
  io.lock();
  flushed_tenure_ = next.tenure;
  old_end_ = 0_B;
  return {};
}

Status Ownership::check_after_read() {
  return is_visitor_ && !has_tenure_ && runtime_.upholds(Rule::kCheckVisitorsRead) ? check()
                                                                                   : Status();
}

Status Ownership::check_for_write() {
  const bool must_be_fresh = is_shared_ && runtime_.upholds(Rule::kCheckEachSharedWrite);
  return check(must_be_fresh ? Duration() : kOwnerCheckInterval);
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

Status Ownership::still_there() const {
  if (!is_missing_ || (has_tenure_ && !is_shared_)) return {};
  return Error{ESTALE, "the backing's journal has gone or moved: connect anew"};
}

Status Ownership::check_owner_in(const JournalHeader& header) {
  const bool has_passed_on =
      has_tenure_ && !is_visitor_ && header.disk == disk_ && header.owner != cache_;
  return has_passed_on ? yield_to(header) : Status();
}

Status Ownership::read_and_compare(Urgency urgency) {
  TRY(still_ours());
  const TimePoint began = runtime_.now();
  Result<std::optional<JournalHeader>> read = part_.read_header(urgency);
  if (read && !*read && old_end_.load()) read = part_.read_header_before(old_end_, urgency);
  TRY(read);
  TRY(compare(*read));
  last_checked_ = began;
  return {};
}

Status Ownership::compare(const std::optional<JournalHeader>& now) {
  const bool is_same_disk = now && now->disk == disk_;
  is_missing_ = !now && found_;
  // A seal or a tenure whose write has failed may be missing.
  const bool is_ours =
      is_same_disk && now->owner == cache_ &&
      (now->tenure == header_.tenure || (has_tenure_ && now->tenure == flushed_tenure_)) &&
      now->epoch + 1 >= header_.epoch;
  if (is_ours || (!has_tenure_ && now == expected_)) return {};

  // After a restart, a header that is not on offer may be a new claim of the old owner's.
  const bool is_old_owners = is_same_disk && !header_.taken_from.is_null() &&
                             now->owner == header_.taken_from && now->epoch == found_->epoch &&
                             !now->is_behind && (is_visitor_ || now->is_offered);
  if (is_old_owners && has_tenure_ && runtime_.upholds(Rule::kRepeatCrossedClaim))
    return put(header_, false);
  if (is_old_owners && !has_tenure_ && now->is_offered) {
    expected_ = now;
    is_released_ = !now->is_in_use;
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
  if (is_shared_ && !is_visitor_ && found.owner != cache_) {
    return depose(runtime_,
                  "the backing has been handed over to " + found.owner_record().describe(),
                  found.owner_record(), Severity::kNotice);
  }
  if (found.owner == cache_) {
    finding = "the backing has been put back to an older copy, or claimed by a copy of this cache";
  } else if (is_visitor_ && found.owner == found_->owner) {
    finding = "the backing is no longer on offer";
  } else if (found_ && found.owner == found_->owner) {
    finding += " again (its server is still running, or was restarted)";
  }
  return depose(runtime_, finding, found.owner_record());
}

}  // namespace bcache
