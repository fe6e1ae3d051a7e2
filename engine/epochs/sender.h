// Writeback for a journaled backing: when its epochs go out, and on which threads.
//
// One Shipment is under way at a time. Any number of threads call `step`. One at a time plans parts
// or ends a stage, and all of them send parts. What fails is tried again, since nothing may pass
// it.
#pragma once

#include "engine/epochs/shipment.h"

namespace bcache {

class EpochSender final : public Writeback {
 public:
  EpochSender(Means means, Store& store, EpochLedger& ledger)
      : means_(std::move(means)), store_(store), ledger_(ledger), pacer_(store.env.settings) {}

  // Until then nothing is sent. No other call may be under way.
  void attach(JournaledBacking& backing) { backing_ = &backing; }

  Duration step() override;
  Status drain(const Progress& progress) override;
  // All or nothing, since no write may pass one that is left behind.
  Rescued rescue(const RangeSet& ranges) override;
  Figures figures() override;

  // Sends flat out until `epoch` has been unsealed, or until that seems hopeless.
  Status send_through(uint64_t epoch, const Progress& progress = {}, bool is_rescue = false);
  // Before a write is absorbed. Room returns only at an epoch's end, which may be far off. So when
  // the cache is nearly full, what is left is handed out in step with the epoch's progress, and
  // writers are slowed a little at a time.
  void keep_to_ration(ByteCount bytes);
  // Meanwhile writers get a ration however much room there is, so that each drain is shorter than
  // the last.
  void set_converging(bool converges) { converges_ = converges; }
  // Calls `work` while the slots are empty.
  Status between_epochs(const std::function<Status()>& work);

 private:
  // How things stood when somebody began to wait.
  struct Wait {
    TimePoint began;
    uint64_t failures = 0;
    bool is_rescue = false;
  };

  Duration rest_before_work(const Pace& pace, const DirtyState& state,
                            const EpochLedger::Backlog& backlog) const;
  bool has_empty_slots(const Lock& /*lock*/) const {
    return !shipment_ && !backing_->ownership().is_sealed();
  }
  void plan(Lock& lock);
  void send_next(Lock& lock, uint32_t most);
  void advance(Lock& lock);
  void note_failure(const Error& error);
  std::optional<Error> reason_to_give_up(const Wait& wait, const DirtyState& state) const;

  const Means means_;
  Store& store_;
  EpochLedger& ledger_;
  JournaledBacking* backing_ = nullptr;
  std::atomic<bool> converges_ = false;

  Mutex mutex_;
  Condition progressed_;
  Pacer pacer_;
  WriteWindow window_;
  std::optional<Shipment> shipment_;
  Shipment::Parts queue_;
  uint32_t sending_ = 0;
  bool is_steering_ = false;  // A thread is planning, or ending a stage.
  bool is_held_ = false;      // No epoch is to enter the slots.
  uint32_t waiters_ = 0;
  uint32_t rescuers_ = 0;
  ByteCount sent_;      // Of this shipment, in both stages.
  ByteCount promised_;  // How far `sent_` must get for the writes that have been let through.

  std::optional<Error> error_;  // Until a stage has ended.
  uint64_t failures_ = 0;
  uint32_t failures_in_a_row_ = 0;
  uint32_t setbacks_ = 0;  // Failures to end this stage, whatever has succeeded in between.
  TimePoint last_success_;
  TimePoint last_failure_;
};

}  // namespace bcache
