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

void Epochs::describe(VolumeReport& report) {
  const EpochLedger::Backlog backlog = ledger_.backlog();
  report.epochs_waiting = backlog.epochs.length();
  report.behind_since = backlog.behind_since;
}

}  // namespace bcache
