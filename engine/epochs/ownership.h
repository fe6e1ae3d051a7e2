// The header of a journaled backing, for the server that owns the disk or is about to.
//
// Nothing but the header fences two hosts, so it is read before each write of it, before each
// epoch, and at least every kOwnerCheckInterval while the disk is written. A server that finds
// another's name there is *deposed*, and writes nothing more.
#pragma once

#include "engine/backing/backing_marks.h"
#include "engine/base/gate.h"
#include "engine/epochs/ledger.h"
#include "engine/epochs/reserved_part.h"

namespace bcache {

inline constexpr Duration kOwnerCheckInterval = std::chrono::seconds(1);

// "cache UUID on HOST", for messages.
std::string describe_owner(const JournalHeader& header);

// Thread-safe.
class Ownership final : public BackingMarks {
 public:
  // `found` is the header that the backing has now, and `own` the one that the claim will write.
  Ownership(Runtime& runtime, ReservedPart& part, std::optional<JournalHeader> found,
            JournalHeader own)
      : runtime_(runtime),
        part_(part),
        found_(std::move(found)),
        disk_(own.disk),
        cache_(own.owner),
        header_(std::move(own)) {}

  // Set-up.
  const std::optional<JournalHeader>& as_found() const { return found_; }
  void keep_tenures_in(EpochLedger& ledger) { ledger_ = &ledger; }
  // `tell` is called under no Mutex, and at once if that has already happened.
  void when_deposed(std::function<void()> tell);
  // `claim` then waits for the last owner to notice, in case it is still running.
  void expect_rival() { has_rival_ = true; }
  // `claim` then has `replay` put the sealed epoch durably in place, and unseals it.
  using Replay = std::function<Status(const FlushMaker&)>;
  void replay_first(Replay replay) { replay_ = std::move(replay); }

  Status claim(const FlushMaker& flusher) override;
  Status mark_dirty(const FlushMaker& flusher) override;
  // "Dirty" is the header's flag "behind". This leaves it set while an epoch is sealed.
  Status mark_complete(const FlushMaker& flusher) override;
  // Any cache may claim a disk that is not behind, so there is nothing to give up.
  Status mark_detached(const FlushMaker& /*flusher*/) override { return {}; }
  bool says_dirty() const override { return is_claimed_ && may_be_behind_; }

  // These two need the claim, and return when the header durably says so.
  Status seal(uint64_t epoch, Seal seal, WallTime moment, const FlushMaker& flusher);
  Status unseal(const FlushMaker& flusher);
  // Reads the header, unless that was last done under `fresh_for` ago. Fails if it is not ours or,
  // before the claim, not as it was found.
  Status check(Duration fresh_for = {});
  // The same, but gives up soon on a silent backing. `still_ours` has the outcome.
  void glance(Duration fresh_for);
  // The same for a header that was read some other way. Does no I/O, and only notices a new owner.
  Status check_owner_in(const JournalHeader& header);
  // The header that this server last wrote, or tried to.
  JournalHeader header();

  // Fails once this server is deposed. Does no I/O.
  Status still_ours() const;

 private:
  // Under the gate.
  Status complete_claim(const FlushMaker& flusher);
  Status read_and_compare(Urgency urgency = Urgency::kClient);
  Status write(const JournalHeader& next, const FlushMaker& flusher, bool flushes = true);

  Error depose(const JournalHeader& found);

  Runtime& runtime_;
  ReservedPart& part_;
  const std::optional<JournalHeader> found_;
  const Uuid disk_;
  const Uuid cache_;
  EpochLedger* ledger_ = nullptr;
  std::function<void()> tell_deposed_ = [] {};

  Gate gate_;
  JournalHeader header_;
  bool has_rival_ = false;
  Replay replay_;

  std::atomic<bool> has_tenure_ = false;  // The header durably has this run's.
  std::atomic<bool> is_claimed_ = false;
  std::atomic<bool> is_behind_ = false;  // The header durably says so.
  std::atomic<bool> may_be_behind_ = false;
  std::atomic<TimePoint> last_checked_{};
  Mutex deposing_;
  std::string deposition_;  // Set once, before the flag.
  std::atomic<bool> is_deposed_ = false;
};

}  // namespace bcache
