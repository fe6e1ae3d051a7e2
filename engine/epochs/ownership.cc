#include "engine/epochs/ownership.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {

std::string describe_owner(const JournalHeader& header) {
  return fmt::format("cache {}{}", header.owner.to_string(),
                     header.host.empty() ? "" : " on " + printable(header.host));
}

void Ownership::when_deposed(std::function<void()> tell) {
  tell_deposed_ = std::move(tell);
  if (is_deposed_) tell_deposed_();
}

Status Ownership::claim(const FlushMaker& flusher) {
  if (is_claimed_) return {};
  const std::lock_guard turn(gate_);
  return complete_claim(flusher);
}

Status Ownership::complete_claim(const FlushMaker& flusher) {
  if (is_claimed_) return {};
  if (!has_tenure_) {
    TRY(still_ours());
    const Result<uint64_t> tenure = ledger_->propose_tenure();
    TRY(tenure);
    header_.tenure = *tenure;
    TRY(write(header_, flusher));
    has_tenure_ = true;
    ledger_->confirm_tenure();
    if (has_rival_) sleep_for(runtime_, kOwnerCheckInterval * 2);
  }
  if (replay_) {
    TRY(read_and_compare());
    if (const Status replayed = replay_(flusher); !replayed)
      return replayed.error().during("replaying the backing's journal");
    JournalHeader next = header_;
    next.seal.reset();
    TRY(write(next, flusher));
  }
  is_claimed_ = true;
  return {};
}

Status Ownership::mark_dirty(const FlushMaker& flusher) {
  if ((is_claimed_ && is_behind_) || !runtime_.upholds(Rule::kBehindBeforeDirty)) return {};
  const std::lock_guard turn(gate_);
  TRY(complete_claim(flusher));
  if (is_behind_) return {};
  JournalHeader next = header_;
  next.is_behind = true;
  next.moment = runtime_.wall_time();
  return write(next, flusher);
}

Status Ownership::mark_complete(const FlushMaker& flusher) {
  if (!says_dirty()) return {};
  const std::lock_guard turn(gate_);
  if (!says_dirty() || header_.seal) return {};
  JournalHeader next = header_;
  next.is_behind = false;
  return write(next, flusher);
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
  TRY(read_and_compare());
  // If this fails, the backing may have either header.
  header_ = next;
  next.is_behind ? may_be_behind_ = true : is_behind_ = false;
  const CheckedFlush flush = flusher();
  Status status = part_.write_header(next);
  if (status && flushes) status = flush();
  if (!status) return status.error().during("writing the header of the backing's journal");
  is_behind_ = may_be_behind_ = next.is_behind;
  return {};
}

// All who wait for one slow read go by it.
Status Ownership::check(Duration fresh_for) {
  const TimePoint oldest = runtime_.now() - fresh_for;
  if (last_checked_.load() > oldest) return still_ours();
  const std::lock_guard turn(gate_);
  return last_checked_.load() > oldest ? still_ours() : read_and_compare();
}

void Ownership::glance(Duration fresh_for) {
  if (last_checked_.load() > runtime_.now() - fresh_for || !part_.link().health().answers()) return;
  // Whoever holds the gate reads the header too.
  if (const std::unique_lock turn(gate_, std::try_to_lock); turn)
    read_and_compare(Urgency::kOptional).ignore();
}

Status Ownership::check_owner_in(const JournalHeader& header) {
  return has_tenure_ && header.disk == disk_ && header.owner != cache_ ? depose(header) : Status();
}

Status Ownership::read_and_compare(Urgency urgency) {
  TRY(still_ours());
  const TimePoint began = runtime_.now();
  const Result<std::optional<JournalHeader>> read = part_.read_header(urgency);
  TRY(read);
  const std::optional<JournalHeader>& now = *read;
  const bool is_same_disk = now && now->disk == disk_;
  // A seal that has failed may be missing.
  const bool is_ours = is_same_disk && now->owner == cache_ && now->tenure == header_.tenure &&
                       now->epoch + 1 >= header_.epoch;
  if (is_ours || (!has_tenure_ && now == found_)) {
    last_checked_ = began;
    return {};
  }
  // Another's first use of the disk has given it another UUID.
  if (is_same_disk || (now && !found_ && !has_tenure_)) return depose(*now);
  return Error{ESTALE,
               "the backing no longer ends with its journal, so nothing is written to it. Bring "
               "the right one back, and the server goes on"};
}

Error Ownership::depose(const JournalHeader& found) {
  std::string finding = "the backing now belongs to " + describe_owner(found);
  if (found.owner == cache_) {
    finding = "the backing has been put back to an older copy, or claimed by a copy of this cache";
  } else if (found_ && found.owner == found_->owner) {
    finding += " again (its server is still running, or was restarted)";
  }
  {
    const Lock lock(deposing_);
    if (is_deposed_) return still_ours().error();
    deposition_ =
        finding +
        ", so this server writes nothing more to it, and fails every request until it is restarted";
    is_deposed_ = true;
    runtime_.log(Severity::kError, deposition_);
  }
  tell_deposed_();
  return still_ours().error();
}

Status Ownership::still_ours() const { return is_deposed_ ? Error{ESTALE, deposition_} : Status(); }

}  // namespace bcache
