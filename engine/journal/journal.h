// The journal: how a change to the index becomes durable without writing a node.
//
// Changes gather in the open entry. A commit closes it, writes it together with what has not been
// written yet of the data that its keys point to, and flushes once: the entry carries the checksums
// of all that data, so replay can tell whether it arrived. One commit runs at a time, on the thread
// that first needs it, and all who ask meanwhile share the next. So only the last entry can ever be
// unfinished.
//
// Space comes back when a checkpoint has put the changes into nodes. A part of the ring is kept
// for what the checkpoint itself has to log, so that it cannot wait on itself. The rest of what is
// free when it begins is handed out bit by bit as it goes on, so that writers who are faster than
// it are slowed evenly, and not stopped until its end.
#pragma once

#include <functional>
#include <list>
#include <vector>

#include "engine/base/job.h"
#include "engine/format/environment.h"
#include "engine/journal/stage.h"
#include "engine/journal/superblock_store.h"

namespace bcache {

// A part that logs its state once per entry, however often it changed. It announces each record
// with Journal::expect.
class CommitParticipant {
 public:
  virtual ~CommitParticipant() = default;
  virtual void contribute(const Lock& lock, Encoder& records) = 0;
  // The same for the stage, of what has changed since either was last called.
  virtual void contribute_to_stage(const Lock& /*lock*/, Encoder& /*records*/) {}
  // Adds the writes that go with its records. What is logged while it waits is the next entry's.
  virtual void add_writes(Lock& /*lock*/, std::vector<MemberWrite>& /*writes*/) {}
  // What it last contributed is durable.
  virtual void committed(const Lock& /*lock*/) {}
};

// Where replay left off.
struct JournalState {
  uint64_t seed = 0;
  JournalCursor tail;
  JournalCursor head;
  std::optional<ByteVector> last_records;
};

// The writes that put `bytes` at `position` of every device's ring.
void add_ring_writes(const Geometry& geometry, ByteCount position, ConstBytes bytes,
                     std::vector<MemberWrite>& writes);

class Journal {
 public:
  Journal(Environment& env, CacheDevices& devices, SuperblockStore& superblocks);

  // Set-up, before any other call. `checkpoint` runs one; `wake_checkpointer` asks for one.
  void join(CommitParticipant& participant) { participants_.push_back(&participant); }
  void set_reclaimer(std::function<Status()> checkpoint, std::function<void()> wake_checkpointer);
  void resume(const Lock& lock, JournalState state);

  // A device has grown, so a transaction may touch more buckets.
  void allow_for_buckets(const Lock& lock, uint64_t buckets);

  // Whether one more transaction fits. Nothing may be logged without asking.
  bool has_room(const Lock& lock) const { return could_set_aside(lock, set_aside_); }
  bool has_reserved_room(const Lock& lock, ByteCount records) const {
    return fits(lock, records, 0);
  }
  // Keeps `bytes` in all from transactions, for records that will be logged without asking.
  bool could_set_aside(const Lock& lock, ByteCount bytes) const;
  void set_aside(const Lock& /*lock*/, ByteCount bytes) { set_aside_ = bytes; }
  Status wait_for_room(Lock& lock);
  // Before a transaction: waits briefly if writers have had their ration.
  void keep_to_ration(Lock& lock);
  // Runs a checkpoint, or waits for one.
  Status reclaim(Lock& lock);
  void request_checkpoint() const { wake_checkpointer_(); }

  void append(const Lock& lock, const JournalRecord& record);
  void expect(const Lock& lock, ByteCount record_bytes);
  // Has the open entry committed in the background, without waiting for journal-delay.
  void hurry(const Lock& lock);

  // The open entry has a change that must outlast the server, once that is answered.
  void needs_staging(const Lock& /*lock*/) { unstaged_ = head_.sequence; }
  // Sees to that, without I/O. False if it takes a commit.
  bool try_stage(const Lock& lock);
  Stage& stage() { return stage_; }

  // Returns when everything logged so far is durable, and the drop of any device too.
  Status commit(Lock& lock) { return commit_through(lock, last_sequence(lock)); }
  Status commit_through(Lock& lock, uint64_t sequence);
  // Of the entry that takes what is logged now.
  uint64_t open_sequence(const Lock& /*lock*/) const { return head_.sequence; }
  uint64_t durable_sequence(const Lock& /*lock*/) const { return durable_; }

  // With durability=none, commits write data alone, and flush nothing.
  void disable(const Lock& lock);
  // Empties the ring, so a checkpoint must follow. Fails if the open entry would not fit.
  bool try_enable(const Lock& lock);
  bool enabled(const Lock& /*lock*/) const { return enabled_; }

  // For checkpoints: replay from `head` covers all that is not logged yet, or is in the open entry.
  JournalCursor head(const Lock& /*lock*/) const { return head_; }
  void release_before(const Lock& lock, JournalCursor tail);
  void begin_rationing(const Lock& lock);
  // The checkpoint has done `share` of its work, from 0 to 1.
  void raise_ration(const Lock& lock, double share);
  void end_rationing(const Lock& lock);
  bool wants_checkpoint(const Lock& lock) const;
  ByteCount used(const Lock& /*lock*/) const { return head_.position - tail_.position; }
  uint64_t entries(const Lock& /*lock*/) const { return head_.sequence - tail_.sequence; }

  // Commits what has waited for journal-delay.
  Duration step();
  Job& job() { return job_; }

 private:
  // A thread that waits for the commit under way, or for a later one.
  struct Waiter {
    uint64_t sequence;
    Wakeup* wakeup;
  };

  // Positions, as `claimed` gives them.
  struct Ration {
    ByteRange free;  // When the checkpoint began.
    ByteCount end;   // What writers may reach for now.
  };

  ByteCount claimed() const { return head_.position + set_aside_; }
  uint64_t last_sequence(const Lock& /*lock*/) const {
    return is_empty() ? head_.sequence - 1 : head_.sequence;
  }
  bool is_empty() const { return records_.empty() && !expected_; }
  bool fits(const Lock& lock, ByteCount extra, uint64_t spare_transactions) const;
  void note_activity();
  void await_commit(Lock& lock, uint64_t sequence);
  void end_commit(Lock& lock);
  Status write_entry(Lock& lock) noexcept;

  Environment& env_;
  CacheDevices& devices_;
  SuperblockStore& superblocks_;
  std::vector<CommitParticipant*> participants_;
  std::function<Status()> checkpoint_;
  std::function<void()> wake_checkpointer_ = [] {};

  uint64_t seed_ = 0;
  ByteCount largest_transaction_;
  bool enabled_ = true;
  JournalCursor tail_;
  JournalCursor head_;
  uint64_t durable_ = 0;
  ByteCount set_aside_;
  std::optional<Ration> ration_;
  Condition ration_raised_;

  ByteVector records_;  // Of the open entry.
  ByteCount expected_;
  std::optional<ByteVector> last_records_;
  TimePoint waiting_since_;  // Of the oldest record not yet in an entry, or else not yet echoed.
  bool hurried_ = false;
  bool committing_ = false;
  std::list<Waiter> waiters_;

  Stage stage_{env_};
  uint64_t unstaged_ = 0;  // The last entry with a change that the stage needs and lacks.
  ByteVector states_;      // Kept for its memory.

  bool job_is_idle_ = true;
  Job job_;
};

}  // namespace bcache
