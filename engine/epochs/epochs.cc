#include "engine/epochs/epochs.h"

namespace bcache {

void Epochs::attach(const VolumeRecord& record, std::shared_ptr<JournaledBacking> backing) {
  backing_ = std::move(backing);
  ledger_.resume(record, backing_->as_found() ? backing_->as_found()->epoch : 0);
  sender_.attach(*backing_);
  backing_->ownership().keep_tenures_in(ledger_);
}

Status Epochs::write_dirty(SectorRange range, ConstBytes data, uint64_t client) {
  sender_.keep_to_ration(size_of(data));
  return ledger_.admit(size_of(data), [&](EpochShare& share) {
    return store_.map.write_dirty(range, data, client, &share);
  });
}

Status Epochs::write_dirty_zero(SectorRange range, ExtentKind kind) {
  return ledger_.admit(
      0_B, [&](EpochShare& share) { return store_.map.write_dirty_zero(range, kind, &share); });
}

Status Epochs::await_turn() {
  if (!store_.env.runtime.upholds(Rule::kWaitForTurn)) return {};
  return sender_.send_through(ledger_.close());
}

Status Epochs::move_journal() {
  // So that the header is found, should the backing grow again before the move has ended.
  const auto note_end = [this](ByteCount end) {
    Lock lock(store_.env.metadata);
    if (VolumeRecord* record = store_.volumes.find(lock, link_.volume()))
      record->epochs->reserved = end - record->size;
    lock.unlock();
    return store_.checkpointer.checkpoint();
  };
  return sender_.between_epochs([&] {
    // The disk may end in a block that has some of the old journal too.
    const RangeLocks::Claim no_neighbours =
        link_.lock({link_.sectors().end - Sector(1), link_.volume().span().end});
    return backing_->move_journal(flusher_.flush_maker(), note_end);
  });
}

void Epochs::describe(VolumeReport& report) {
  const EpochLedger::Backlog backlog = ledger_.backlog();
  report.epochs_waiting = backlog.epochs.length();
  report.behind_since = backlog.behind_since;
}

}  // namespace bcache
