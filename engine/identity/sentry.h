// Watching an attached backing for changes that are not ours.
//
// The stamp is read now and then, and before the first write after a pause. A trickle of clean data
// is compared with the backing too. What follows from a change is as at a start: the clean data is
// dropped, and with dirty data the backing is *disputed*, and takes no more writes. A new
// connection to the backing is not used unless the witnesses agree with it.
#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/identity/evidence_keeper.h"
#include "engine/identity/stamp_source.h"
#include "engine/identity/verdict.h"

namespace bcache {

// What attaching has learnt of a backing.
struct Acquaintance {
  StampSource stamps;
  bool flushed = true;  // What earlier servers wrote is durable.
  bool vouched = true;  // More than a sample speaks for the clean data, or there is none.
  bool disputed = false;
};

// Thread-safe. It stands between `link` and the backing's changes.
class Sentry final : public BackingObserver {
 public:
  // `writes` is what clients' writes hold. `name` and `changes_found` are the volume's.
  Sentry(Store& store, const Retirement& retirement, BackingLink& link, BackingFlusher& flusher,
         RangeLocks& writes, std::string name, std::atomic<uint64_t>& changes_found);

  // No other call may be under way.
  void attach(Acquaintance acquaintance);
  // As Channel::Verifier.
  Status verify(std::shared_ptr<Backing> connection, bool is_joining);

  // One thread at a time.
  Duration step();
  // When writing has ended for now: brings the evidence up to date.
  void rest();
  // The same before the backing is let go.
  void finish();
  // Reads the stamp now, so that what has been fetched is known to be of one version. False if the
  // backing should have one and has given none.
  bool confirm_version();
  // If the backing is being refused, takes it as it is now for the volume's own.
  Status accept_backing();
  // The backing has been written without the evidence being kept up: takes it anew, now or as soon
  // as that works.
  void renew_evidence();
  // Why the backing takes no writes; empty if it does.
  std::string dispute() const;
  // The same, with the commands that end it by force.
  std::string ways_out() const;

  Result<uint64_t> before_change(const BackingChange& change) override;
  void after_change(const BackingChange& change, uint64_t ticket, bool succeeded) override {
    keeper_.after_change(change, ticket, succeeded);
  }
  void before_flush() override { keeper_.before_flush(); }
  void after_flush(bool succeeded) override { keeper_.after_flush(succeeded); }

 private:
  Status spare_witnesses(const BackingChange& change);
  void take_stamp();
  bool check_stamp();
  Result<bool> is_as_left(BackingLink& link, size_t most_reads = SIZE_MAX);
  Status drop_clean_data();
  void check_clean_data(TimePoint now);
  std::optional<ByteCount> find_contradiction(SectorRange window);
  void note_foreign_change(const std::string& sign);
  Status survey();
  std::string finding() const;
  std::string choices() const;

  Store& store_;
  const std::string name_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  RangeLocks& writes_;
  StampSource stamps_;
  EvidenceKeeper keeper_;

  std::atomic<uint64_t>& changes_found_;
  std::atomic<bool> needs_survey_ = false;
  std::atomic<bool> disputed_ = false;
  std::atomic<bool> is_another_disk_ = false;  // As the last new connection had it.
  Gate inquiry_;  // Held from a sign of change until it has been acted on.

  // For `step` alone.
  uint64_t changes_at_last_step_ = 0;
  TimePoint next_step_;
  TimePoint next_survey_;
  TimePoint next_stamp_check_;
  TimePoint next_data_check_;
  Duration data_check_interval_{};
  uint64_t requests_at_last_check_ = 0;
  Sector cursor_;
};

}  // namespace bcache
