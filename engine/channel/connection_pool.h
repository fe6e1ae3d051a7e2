// The connections of one channel, and what becomes of their unflushed changes.
//
// Several are used side by side only where they are coherent. One that is *dropped* takes no more
// requests, and is flushed and closed when its last has ended.
#pragma once

#include "engine/channel/calls.h"

namespace bcache {

// All of it needs the group's lock.
class ConnectionPool {
 public:
  struct Slot {
    Connection connection;
    BackingInfo info;
    bool is_open = false;  // And found to fit the disk in use.
    bool is_verified = false;
    bool is_dropped = false;
    bool is_closing = false;
    unsigned requests = 0;  // Under way. Its opening counts as one.
    unsigned changes = 0;   // Those of them that are neither reads nor flushes.
    unsigned waiters = 0;   // Requests that need this very one.
    uint64_t written = 0;   // Changes that have succeeded.
    uint64_t flushed = 0;   // How many of those a flush has covered, or failed to.
    TimePoint last_answer;

    bool is_unflushed() const { return written > flushed; }
  };
  using SlotPointer = std::shared_ptr<Slot>;

  ConnectionPool(CallGroup& group, CallList& calls, Connector connector)
      : group_(group), calls_(calls), connector_(std::move(connector)) {}

  const Connector& connector() const { return connector_; }
  const std::vector<SlotPointer>& slots() const { return slots_; }

  // Whether the thread model lets one be opened now.
  bool may_open() const;
  // The slot is in the pool from now on, unless this fails.
  CallList::Handle start_opening(Lock& lock, const SlotPointer& slot, bool read_only);
  void drop_all(bool keeps_verified = false);
  // Begins to close what can be closed now, and waits for none.
  void close_dropped(Lock& lock);

  // Of those that are not dropped.
  size_t count() const;
  bool is_opening() const;
  // One that can take a request now, or null.
  SlotPointer least_busy(uint32_t limit, bool must_be_verified) const;
  bool is_free(const Slot& slot) const;
  // Whether a new connection might not see what a dropped one has written.
  bool has_hidden_writes(bool also_if_not_dropped = false) const;
  bool has_anything_at_stake() const;

  // Changes that were answered may be gone. A flush fails if the sequence number has moved since
  // the last flush that reported it.
  void note_loss(const Error& error);
  uint64_t losses() const { return losses_; }
  uint64_t losses_reported() const { return losses_reported_; }
  Error report_loss();

 private:
  CallGroup& group_;
  CallList& calls_;
  const Connector connector_;
  std::vector<SlotPointer> slots_;
  uint64_t losses_ = 0;
  uint64_t losses_reported_ = 0;
  Error last_loss_;
};

}  // namespace bcache
