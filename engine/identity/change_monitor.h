// Watching an attached backing for changes that are not ours.
//
// A file's times are read every second, and before the first write after a pause. Our own writes
// move them too, so each goes out under a *lease*: a durable record of how long they may go on. It
// is renewed ahead of need, and once the file is flushed and quiet, an exact stamp takes its place.
// Where no lease can bound them, the stamp is durably dropped instead.
//
// What follows from a change is as at a start: the clean data is dropped, and with dirty data the
// backing is *disputed*, and takes no more writes. A new connection to a remote backing is not used
// if the fingerprint speaks against it.
#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/channel/write_guard.h"
#include "engine/identity/fingerprint_keeper.h"
#include "engine/identity/host_access.h"

namespace bcache {

// Thread-safe.
class ChangeMonitor final : public BackingObserver, public WriteGuard {
 public:
  // `name` and `changes_found` are the volume's. `wake` has `step` called soon.
  ChangeMonitor(Store& store, Retirement& retirement, BackingLink& link, BackingFlusher& flusher,
                std::string name, std::atomic<uint64_t>& changes_found, std::function<void()> wake);

  // No other call may be under way. `is_flushed`: what earlier servers wrote is durable.
  void attach(const VolumeRecord& record, HostAccess host, bool is_flushed);
  // As Channel::Verifier.
  Status verify(std::shared_ptr<Backing> connection, bool is_joining);

  // One thread at a time.
  Duration step();
  // When writing has ended for now: brings the evidence up to date.
  void rest();
  // The same before the backing is let go.
  void finish();
  // How many changes to the volume's part of the backing have ended.
  uint64_t changes() const { return changes_; }
  // Looks for a change now.
  void look();
  // As HostAccess::set_mark. The ctime that this gives the file is no stranger's.
  Status set_mark(const ByteVector& mark);
  // If the backing is being refused, takes it as it is now for the volume's own.
  Status accept_backing();
  // The volume is back in the cache, without evidence: takes that anew, now or as soon as it can.
  void renew_evidence();
  // Between these two, another host may write to the backing too, so its times say nothing.
  Status begin_sharing();
  void expect_sharing() { is_shared_ = true; }  // Before its thread runs.
  void end_sharing();
  // Why the backing takes no writes; empty if it does.
  std::string dispute() const;
  // The same, with the commands that end it by force.
  std::string ways_out() const;

  Result<uint64_t> before_change(const BackingChange& change) override {
    return keeper_.before_change(change);
  }
  void after_change(const BackingChange& change, uint64_t ticket, bool succeeded) override {
    ++changes_;
    keeper_.after_change(change, ticket, succeeded);
  }
  void before_flush() override;
  void after_flush(bool succeeded) override;

  Status begin_write() override;
  bool may_write_now() override { return is_covered_for(host_.lease / 4); }
  Status allow_any_time() override;
  void end_write(bool may_go_on) override;

 private:
  bool is_covered_for(Duration time) const;
  bool is_flushed() const { return writes_flushed_ == writes_; }
  bool may_be_writing() const { return writing_ != 0 || (host_.writes_late && !is_flushed()); }
  bool is_watching() const {
    return !disputed_ && !is_shared_ && !link_.is_offline() && !store_.devices.failed();
  }
  void cover_late_write();

  // These are called under the gate.
  Status record(const Stamp& stamp, const Lease& lease, bool durably = true);
  Status renew_lease();
  void review(bool ends_lease);
  bool has_only_grown(const Stamp& found);
  void note_foreign_change(bool is_certain);

  Status drop_clean_data();
  Status survey();
  std::string finding() const;
  std::string choices() const;

  Store& store_;
  Retirement& retirement_;
  const std::string name_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  std::atomic<uint64_t>& changes_found_;
  const std::function<void()> wake_;
  HostAccess host_;
  FingerprintKeeper keeper_;

  std::atomic<bool> needs_survey_ = false;
  std::atomic<bool> is_shared_ = false;
  std::atomic<bool> disputed_ = false;
  std::atomic<bool> is_another_disk_ = false;  // As the last new connection had it.
  std::atomic<bool> has_validator_ = false;
  std::atomic<uint64_t> changes_ = 0;
  std::atomic<uint64_t> writing_ = 0;
  std::atomic<uint64_t> writes_ = 0;  // Begun so far; the next two count likewise.
  std::atomic<uint64_t> writes_flushed_ = 0;
  uint64_t writes_flushing_ = 0;
  // While the time is between these, a write may go out unannounced.
  std::atomic<WallTime> covered_from_{};
  std::atomic<WallTime> covered_until_{};

  Gate gate_;
  Stamp stamp_;
  Lease lease_;
  // A filter below may still serve what the file held before a stranger's write.
  bool has_seen_stranger_ = false;

  // For `step` alone.
  uint64_t writes_at_last_step_ = 0;
  TimePoint next_survey_;
};

}  // namespace bcache
