#include "engine/channel/connection_pool.h"

namespace bcache {

bool ConnectionPool::may_open() const {
  return calls_.may_open() &&
         (group_.model != ThreadModel::kOneConnection || group_.connections == 0);
}

CallList::Handle ConnectionPool::start_opening(Lock& lock, const SlotPointer& slot,
                                               bool read_only) {
  const auto open = [this, slot, read_only]() -> Status {
    Result<Connection> connection = connector_.open(read_only);
    TRY(connection);
    slot->connection = std::move(*connection);
    slot->info = slot->connection.disk->info();
    return Status();
  };
  const auto on_end = [this, slot](const Call& call) {
    slot->requests = 0;
    if (*call.outcome) return;
    --group_.connections;
    std::erase(slots_, slot);
  };
  // One that is dropped from the start is only for a look.
  Call call{.kind = slot->is_dropped ? Call::Kind::kAside : Call::Kind::kOpen,
            .work = open,
            .on_end = on_end};
  slots_.push_back(slot);
  slot->requests = 1;
  ++group_.connections;
  return calls_.start(lock, std::move(call));
}

void ConnectionPool::drop_all(bool keeps_verified) {
  for (const SlotPointer& slot : slots_) slot->is_dropped |= !(keeps_verified && slot->is_verified);
}

void ConnectionPool::close_dropped(Lock& lock) {
  while (calls_.has_turn()) {
    const auto found = std::ranges::find_if(slots_, [](const SlotPointer& slot) {
      return slot->is_dropped && !slot->is_closing && slot->requests == 0;
    });
    if (found == slots_.end()) return;
    const SlotPointer slot = *found;
    const bool flushes = slot->is_unflushed();
    const auto close = [slot, flushes] {
      const std::shared_ptr<Backing> disk = std::move(slot->connection.disk);
      return flushes ? disk->flush() : Status();
    };
    const auto on_end = [this, slot](const Call& call) {
      if (!*call.outcome && group_.runtime.upholds(Rule::kReportLostConnection)) {
        const Error& error = call.outcome->error();
        note_loss({EIO, error.during("writes were lost with a connection").message});
      }
      slot->flushed = slot->written;
      --group_.connections;
      std::erase(slots_, slot);
    };
    Call call{
        .kind = flushes ? Call::Kind::kFlush : Call::Kind::kAside, .work = close, .on_end = on_end};
    slot->is_closing = true;
    calls_.abandon(calls_.start(lock, std::move(call)));
  }
}

size_t ConnectionPool::count() const {
  return static_cast<size_t>(std::ranges::count(slots_, false, &Slot::is_dropped));
}

bool ConnectionPool::is_opening() const {
  return std::ranges::any_of(
      slots_, [](const SlotPointer& slot) { return !slot->is_open && slot->requests != 0; });
}

bool ConnectionPool::is_free(const Slot& slot) const {
  return slot.is_open && !slot.is_closing && calls_.has_turn() &&
         (slot.requests == 0 || group_.model == ThreadModel::kParallel);
}

ConnectionPool::SlotPointer ConnectionPool::least_busy(uint32_t limit,
                                                       bool must_be_verified) const {
  SlotPointer best;
  for (const SlotPointer& slot : slots_) {
    if (slot->is_dropped || (must_be_verified && !slot->is_verified)) continue;
    if (limit-- == 0) break;
    // A flush that waits for this one goes first, unless it waits for the verifier too.
    const bool is_kept = must_be_verified && slot->waiters != 0 &&
                         group_.model == ThreadModel::kOneCallPerConnection;
    if (is_free(*slot) && !is_kept && (!best || slot->requests < best->requests)) best = slot;
  }
  return best;
}

bool ConnectionPool::has_hidden_writes(bool also_if_not_dropped) const {
  return std::ranges::any_of(slots_, [&](const SlotPointer& slot) {
    return (slot->is_dropped || also_if_not_dropped) &&
           (slot->is_unflushed() || slot->changes != 0) && !slot->connection.is_coherent();
  });
}

bool ConnectionPool::has_anything_at_stake() const {
  return std::ranges::any_of(
      slots_, [](const SlotPointer& slot) { return slot->is_unflushed() || slot->changes != 0; });
}

void ConnectionPool::note_loss(const Error& error) {
  ++losses_;
  last_loss_ = error;
  if (error.code == EINVAL) last_loss_.code = EIO;  // The client's flush was valid.
}

Error ConnectionPool::report_loss() {
  losses_reported_ = losses_;
  return last_loss_;
}

}  // namespace bcache
