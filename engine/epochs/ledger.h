// Which epoch each of a volume's writes belongs to, and which epochs are waiting.
//
// The newest epoch is *open*, and takes every write until it is closed: when the next would not fit
// in the backing's journal, or when somebody wants it sent. A write joins its epoch when it begins.
// So an epoch and those before it hold every write that was answered before it closed, and none
// that was issued after.
#pragma once

#include <map>

#include "engine/store/store.h"

namespace bcache {

// Thread-safe; takes the metadata lock itself. Once the cache has failed, it goes on in memory.
class EpochLedger {
 public:
  EpochLedger(Store& store, const VolumeRecord& record)
      : store_(store), id_(record.id), state_(*record.epochs) {}

  // Goes on from `record`, whose epochs are closed. The backing has sealed those up to `sealed`.
  void resume(const VolumeRecord& record, uint64_t sealed);

  // Has `write` make one change, with `data` bytes, as part of the open epoch. ENOSPC if no epoch
  // can take it now.
  Status admit(ByteCount data, const std::function<Status(EpochShare&)>& write);

  struct Backlog {
    Range<uint64_t> epochs;  // Those with something to send.
    bool is_oldest_open = false;
    WallTime oldest_began;
    std::optional<WallTime> behind_since;  // When the first write came that no seal covers.
  };
  Backlog backlog();
  // Closes the open epoch, unless it is empty. Returns the last that has something to send.
  uint64_t close();

  // Returns the epochs, from the oldest on, that are closed and whose writes have ended.
  Range<uint64_t> close_oldest_and_wait();
  // A time by which `epoch`, with those before it, had every answered write and no later one.
  WallTime moment_of(uint64_t epoch);
  void note_sealed(uint64_t epoch);
  // When no key is left of so many.
  void finish_oldest(size_t epochs);

  // The tenure to write into the header, once the cache durably knows it. Then, when the header
  // durably has it, the earlier one is no longer accepted.
  Result<uint64_t> propose_tenure();
  void confirm_tenure();
  void record_anew();

 private:
  bool is_empty(const Lock& /*lock*/) const { return is_open_ && !cost_; }
  bool has_room(const Lock& lock, ByteCount cost) const;
  Result<uint64_t> join(ByteCount cost);
  void leave(uint64_t epoch, ByteCount refund);
  // `change` may be made under another hold of the lock than the caller's.
  void update(Lock& lock, const std::function<void()>& change);

  Store& store_;
  const VolumeId id_;

  // All under the metadata lock.
  EpochState state_;
  uint64_t sealed_ = 0;
  bool is_open_ = false;
  ByteCount cost_;                      // The most that the open epoch takes of the journal.
  std::map<uint64_t, size_t> writers_;  // By epoch.
  Condition writer_left_;
};

}  // namespace bcache
