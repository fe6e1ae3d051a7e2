// The header of a journaled backing, for the server that owns the disk or is about to.
//
// Nothing but the header fences two hosts, so it is read before each write of it, before each
// epoch, and at least every kOwnerCheckInterval while the disk is written. A server that finds
// another's name there is *deposed*, and writes nothing more.
//
// In a handover, two hosts *share* the disk: see engine/volume/handover.h. Each then reads the
// header before every write. The backing cannot compare and swap, so the old owner's last write of
// the header may cross the *visitor's* claim. The visitor then writes its claim again, even if it
// has been restarted meanwhile.
//
// Some object stores refuse a second write to a key within a second. On any of them, a write of the
// header therefore waits for a second after the last, which holds up no write to the disk.
#pragma once

#include "engine/backing/backing_header.h"
#include "engine/base/gate.h"
#include "engine/epochs/ledger.h"
#include "engine/epochs/reserved_part.h"

namespace bcache {

// Thread-safe.
class Ownership final : public BackingHeader {
 public:
  // `found` is the header that the backing has now, and `own` the one that the claim will write.
  Ownership(Runtime& runtime, ReservedPart& part, std::optional<JournalHeader> found,
            JournalHeader own);

  // Set-up.
  const std::optional<JournalHeader>& as_found() const { return found_; }
  void keep_tenures_in(EpochLedger& ledger) { ledger_ = &ledger; }
  // The claim then waits for the last owner to notice, in case it is still running.
  void expect_rival() { has_rival_ = true; }
  // The claim then has `replay` put the sealed epoch durably in place, and unseals it.
  using Replay = std::function<Status(const FlushMaker&)>;
  void replay_first(Replay replay) { replay_ = std::move(replay); }

  // The first `raise` is the *claim*.
  Status raise(OwnerState state, const FlushMaker& flusher) override;
  // The header stays behind while an epoch is sealed.
  Status lower(OwnerState state, const FlushMaker& flusher) override;
  OwnerState state() const override {
    return is_claimed_ ? at_most_.load() : OwnerState::kComplete;
  }

  // These two need the claim, and return when the header durably says so.
  Status seal(uint64_t epoch, Seal seal, WallTime moment, const FlushMaker& flusher);
  Status unseal(const FlushMaker& flusher);
  bool is_sealed() const { return is_sealed_; }

  // Between these two, the disk is shared. It is from the start if the header was on offer.
  void begin_sharing() { is_shared_ = true; }
  Status end_sharing(const FlushMaker& flusher);
  bool is_shared() const { return is_shared_; }
  bool is_visitor() const { return is_visitor_; }
  // Whether the owner that a visitor found has let the disk go.
  bool is_released() const { return is_released_; }
  // Puts a complete disk on offer, with so many pieces of hot ranges, or takes the offer back.
  Status offer(std::optional<uint8_t> hot_pieces, const FlushMaker& flusher);

  // These two need the claim and empty slots. The first puts the header at the end of `layout`,
  // where it belongs from then on even if this fails. The second adds the old place to the disk.
  Status begin_move(const JournalLayout& layout, const FlushMaker& flusher);
  Status end_move(const FlushMaker& flusher);

  // For how long the header should not be written.
  Duration pause() const;
  void await_pause() const;
  // Meanwhile there is no pause, since clients wait for a few writes of the header in a row.
  void set_urgent(bool is_urgent) { is_urgent_ = is_urgent; }

  // Before a write to the disk.
  Status check_for_write();
  // The disk that a visitor reads is complete only while it is on offer.
  Status check_after_read();
  // Reads the header, unless that was last done under `fresh_for` ago. Fails if it is not ours or,
  // before the claim, not as it was found.
  Status check(Duration fresh_for = {});
  void glance(Duration fresh_for) override;
  Status still_there() const override;
  // The same for a header that was read some other way. Does no I/O, and only notices a new owner.
  Status check_owner_in(const JournalHeader& header);
  // The header that this server last wrote, or tried to.
  JournalHeader header();

 private:
  // Under the gate.
  Status complete_claim(OwnerState state, const FlushMaker& flusher);
  Status forget_old_owner(const FlushMaker& flusher);
  JournalHeader saying(OwnerState state);
  Status write(const JournalHeader& next, const FlushMaker& flusher, bool flushes = true);
  // Under `io_`.
  Status put(const JournalHeader& header, bool is_new_place);
  Status read_and_compare(Urgency urgency = Urgency::kClient);
  Status compare(const std::optional<JournalHeader>& now);

  Error yield_to(const JournalHeader& found);

  Runtime& runtime_;
  ReservedPart& part_;
  const std::optional<JournalHeader> found_;
  const Uuid disk_;
  const Uuid cache_;
  EpochLedger* ledger_ = nullptr;

  Gate gate_;
  // Within the gate, but never held over a flush: one that fails waits for writes, which `check`.
  Gate io_;
  JournalHeader header_;  // These two change under both.
  uint64_t flushed_tenure_ = 0;
  std::optional<JournalHeader> expected_ = found_;  // Until the claim. Under `io_`.
  bool has_rival_ = false;
  Replay replay_;

  std::atomic<bool> has_tenure_ = false;  // The header durably has this run's.
  std::atomic<bool> is_claimed_ = false;
  std::atomic<OwnerState> at_least_ = OwnerState::kComplete;  // What the header durably says.
  std::atomic<OwnerState> at_most_ = OwnerState::kComplete;
  std::atomic<TimePoint> last_checked_{};
  std::atomic<TimePoint> next_write_{};
  std::atomic<bool> is_urgent_ = false;
  std::atomic<bool> is_missing_ = false;
  std::atomic<bool> is_sealed_;
  std::atomic<bool> is_visitor_;
  std::atomic<bool> is_shared_;
  std::atomic<bool> is_released_;
  std::atomic<ByteCount> old_end_{};  // While the header may not yet be durable at the new one.
};

}  // namespace bcache
