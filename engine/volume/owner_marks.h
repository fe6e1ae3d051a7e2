// Keeping an attached volume's owner record true, wherever that is: in the backing's header, in the
// host's notes, on the backing's file.
//
// Each says "incomplete" before any data turns dirty. For a plain backing that ends whenever the
// cache durably has none. A header says "in use", or in writeback mode "incomplete", from the first
// writable client until the backing is let go. So no other host takes the disk meanwhile, and a
// write need not wait for the backing because writeback had caught up.
//
// A snapshot of a running cache looks like what a crash leaves. So while the backing is written,
// its record is *renewed* with what no earlier snapshot knows, unless a file's times do that.
#pragma once

#include "engine/identity/change_monitor.h"
#include "engine/identity/owner_notes.h"
#include "engine/volume/volume_session.h"

namespace bcache {

// Thread-safe. Each call is cheap once it has succeeded.
class OwnerMarks {
 public:
  struct Setup {
    NoteStore* notes = nullptr;             // Null for a thin volume.
    std::shared_ptr<BackingHeader> header;  // Null for a plain backing, and while offline.
    std::vector<Place> places;
    HostAccess host;
    bool may_turn_dirty = true;
  };

  // `writes` is what clients' writes hold.
  OwnerMarks(Store& store, Retirement& retirement, const VolumeSession& session, BackingLink& link,
             BackingFlusher& flusher, ChangeMonitor& monitor, RangeLocks& writes)
      : store_(store),
        retirement_(retirement),
        session_(session),
        link_(link),
        flusher_(flusher),
        monitor_(monitor),
        writes_(writes) {}

  // `record` is as it was saved. No other call may be under way.
  void attach(const VolumeRecord& record, Setup setup);
  // Brings the notes and the file's marks into line with the volume. Failures are logged.
  void start(bool has_found_marks);

  // A writable client has come, or the backing is being let go. `claim` or `settle` acts on that.
  void set_in_use(bool is_in_use) { is_in_use_ = is_in_use; }
  bool is_in_use() const { return is_in_use_; }
  // Keeps this host's other programs off the backing, unless that is shared with another server.
  Status lock_as_writer() const;
  // Before anything is written: has a header name this run. A visitor leaves it alone.
  Status claim();
  // Before a client's write.
  Status become_writer();
  // Before anything turns dirty. False if that cannot be put on record, and then nothing may.
  Result<bool> raise();
  // The same from within a flush of the backing, where its header cannot be written.
  Status raise_during_flush();
  // If the backing is complete, has the records say no more than they must. A header needs
  // `writable`.
  Status settle(bool writable);
  // If the backing has been written since the last time, or `expects_writes` that the cache will
  // not record. A failure leaves the record as valid as it was.
  void renew(bool expects_writes = false);
  // For one thread, every second or so: renews now and then, and looks for another owner.
  void watch(uint64_t client_requests);
  // Fails once the header has another owner. The second reads it first, if the backing answers
  // soon.
  Status still_ours() const { return setup_.header ? setup_.header->still_ours() : Status(); }
  Status check_owner();
  // Before a read. Nothing in a header keeps a writer from a disk that this server only reads, or
  // offers.
  Status check_owner_if_reader() {
    return has_claimed_ && !is_shared() ? still_ours() : check_owner();
  }
  // When the volume leaves the cache, and when it comes back.
  Status set_detached(bool is_detached);

  // Why no data can turn dirty; empty if it can.
  std::string problem() const;
  bool is_forced() const { return setup_.header && setup_.header->is_forced(); }

 private:
  bool is_shared() const { return session_.sharing != Sharing::kNone; }
  OwnerState resting_state() const;
  OwnerRecord own_record(OwnerState state);
  Status note_incomplete();
  Status put_mark();
  void note_complete();
  Status lower_header(OwnerState state);
  Status renew_note();
  bool commit_traces(const std::function<void(Traces&)>& change);
  bool update_traces(const std::function<void(Traces&)>& change);
  bool is_complete();

  Store& store_;
  Retirement& retirement_;
  const VolumeSession& session_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  ChangeMonitor& monitor_;
  RangeLocks& writes_;
  Setup setup_;
  VolumeRecord volume_;
  bool is_labelled_ = false;

  Gate gate_;
  std::atomic<bool> is_in_use_ = false;
  std::atomic<bool> is_writer_ = false;
  std::atomic<bool> has_claimed_ = false;
  std::atomic<bool> is_noted_ = false;  // As incomplete.
  std::atomic<bool> may_be_noted_ = false;
  TimePoint next_attempt_;  // Under the gate.

  Gate renewing_;
  bool has_token_pending_ = false;      // Under that. The header's last write has failed.
  std::atomic<uint32_t> renewals_ = 0;  // As the cache durably has it.
  std::atomic<uint64_t> writes_renewed_ = 0;
  // For `watch` alone.
  uint64_t requests_watched_ = 0;
  TimePoint next_renewal_;

  mutable Mutex mutex_;
  std::string problem_;
};

}  // namespace bcache
