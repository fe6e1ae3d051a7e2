#include "engine/epochs/ledger.h"

#include "engine/base/scope_exit.h"
#include "engine/format/backing_journal.h"

namespace bcache {
namespace {

// A change adds its own run to the epoch, and may cut another in two.
constexpr ByteCount kCostOfChange = JournalPiece::kEntrySize * 2;
// Room returns an epoch at a time. So while others are waiting, one takes no more of the cache than
// this, which is a quarter of what may be dirty.
constexpr uint64_t kEpochsPerCache = 6;

}  // namespace

void EpochLedger::resume(const VolumeRecord& record, uint64_t sealed) {
  const Lock lock(store_.env.metadata);
  state_ = *record.epochs;
  sealed_ = sealed;
  is_open_ = false;
}

Status EpochLedger::admit(ByteCount data, const std::function<Status(EpochShare&)>& write) {
  const Result<uint64_t> epoch = join(data + kCostOfChange);
  TRY(epoch);
  ByteCount refund;
  const OnLeaving count([&] { leave(*epoch, refund); });
  EpochShare share{tag_of(*epoch)};
  Status status = write(share);
  // Data is written whole or not at all. Zeroes may have got some way.
  refund = status ? to_bytes(share.replaced) : data ? data + kCostOfChange : 0_B;
  return status;
}

bool EpochLedger::has_room(const Lock& lock, ByteCount cost) const {
  if (!is_open_ || cost_ + cost > state_.capacity) return false;
  return state_.began.size() == 1 || cost_ <= store_.capacity(lock) / kEpochsPerCache;
}

Result<uint64_t> EpochLedger::join(ByteCount cost) {
  Lock lock(store_.env.metadata);
  const auto is_first_write = [&] { return is_empty(lock) || !has_room(lock, cost); };
  if (is_first_write()) TRY(store_.journal.wait_for_room(lock));
  if (is_first_write()) {
    if (cost > state_.capacity || (!is_empty(lock) && state_.began.size() == kMostWaitingEpochs))
      return Error{ENOSPC, "no epoch has room for this data"};
    if (!is_empty(lock)) state_.began.emplace_back();
    state_.began.back() = store_.env.runtime.wall_time();
    is_open_ = true;
    cost_ = {};
    store_.volumes.update(lock, state_.as_update(id_));
  }
  const uint64_t epoch = state_.end() - 1;
  ++writers_[epoch];
  cost_ += cost;
  return epoch;
}

void EpochLedger::leave(uint64_t epoch, ByteCount refund) {
  const Lock lock(store_.env.metadata);
  if (is_open_ && epoch == state_.end() - 1) cost_ -= refund;
  if (--writers_[epoch] != 0) return;
  writers_.erase(epoch);
  writer_left_.notify_all();
}

EpochLedger::Backlog EpochLedger::backlog() {
  const Lock lock(store_.env.metadata);
  Backlog backlog{{state_.first, state_.end() - (is_empty(lock) ? 1 : 0)}};
  if (backlog.epochs.empty()) return backlog;
  backlog.is_oldest_open = is_open_ && state_.began.size() == 1;
  backlog.oldest_began = state_.began.front();
  if (const uint64_t unsealed = std::max(state_.first, sealed_ + 1); unsealed < backlog.epochs.end)
    backlog.behind_since = state_.began[unsealed - state_.first];
  return backlog;
}

uint64_t EpochLedger::close() {
  const Lock lock(store_.env.metadata);
  is_open_ = is_empty(lock);
  return state_.end() - (is_open_ ? 2 : 1);
}

Range<uint64_t> EpochLedger::close_oldest_and_wait() {
  Lock lock(store_.env.metadata);
  if (state_.began.size() == 1) is_open_ = false;
  while (writers_.contains(state_.first) && store_.env.runtime.upholds(Rule::kAwaitEpochWriters))
    writer_left_.wait(lock);
  const auto written = writers_.upper_bound(state_.first);
  return {state_.first, std::min(state_.end() - (is_open_ ? 1 : 0),
                                 written != writers_.end() ? written->first : UINT64_MAX)};
}

WallTime EpochLedger::moment_of(uint64_t epoch) {
  const Lock lock(store_.env.metadata);
  return epoch + 1 < state_.end() ? state_.began[epoch + 1 - state_.first]
                                  : store_.env.runtime.wall_time();
}

void EpochLedger::note_sealed(uint64_t epoch) {
  const Lock lock(store_.env.metadata);
  sealed_ = epoch;
}

void EpochLedger::finish_oldest(size_t epochs) {
  Lock lock(store_.env.metadata);
  update(lock, [&] {
    state_.first += epochs;
    state_.began.erase(state_.began.begin(), state_.began.begin() + static_cast<ptrdiff_t>(epochs));
  });
}

Result<uint64_t> EpochLedger::propose_tenure() {
  Lock lock(store_.env.metadata);
  const Tenures before = state_.tenures;
  const uint64_t drawn = std::max<uint64_t>(store_.env.runtime.random(), 1);
  // One that a crash has left unconfirmed may be in the header already, and so has to stay.
  if (before.next == 0) update(lock, [&] { state_.tenures.next = drawn; });
  const Status known =
      store_.env.runtime.upholds(Rule::kCommitTenure) ? store_.journal.commit(lock) : Status();
  // A failed cache may come back, and must then still know the backing.
  if (store_.devices.failed() && before != Tenures()) {
    state_.tenures.next = before.next != 0 ? before.next : before.current;
  } else if (!store_.devices.failed()) {
    TRY(known);
  }
  return state_.tenures.next;
}

void EpochLedger::confirm_tenure() {
  Lock lock(store_.env.metadata);
  update(lock, [&] { state_.tenures = {state_.tenures.next}; });
}

void EpochLedger::record_anew() {
  Lock lock(store_.env.metadata);
  update(lock, [] {});
}

void EpochLedger::update(Lock& lock, const std::function<void()>& change) {
  const Status room = store_.journal.wait_for_room(lock);
  // What is in memory must not get ahead of the journal of a cache that stays in service.
  if (!room) store_.map.give_up(room.error().during("recording an epoch"));
  change();
  if (!store_.devices.failed()) store_.volumes.update(lock, state_.as_update(id_));
}

}  // namespace bcache
