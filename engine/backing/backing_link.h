// A volume's way to its backing, in the index's sectors.
//
// It keeps to the backing's block sizes, and makes a backing whose size is no multiple of a sector
// look as if it were padded with zeroes. It times every request for the budget, and cuts background
// requests to the length that the budget gives.
//
// A backing's block status may not know of its unflushed writes: nbdkit's cache filter calls them
// holes. So whatever has been written since the last flush is reported as data, and before the
// first flush everything is, since a server that was killed may have written anywhere.
#pragma once

#include <memory>

#include "engine/backing/backing_observer.h"
#include "engine/base/counters.h"
#include "engine/base/grid.h"
#include "engine/base/range_locks.h"
#include "engine/base/range_set.h"
#include "engine/base/runtime.h"
#include "engine/base/settings.h"
#include "engine/format/extent.h"
#include "engine/io/backing.h"
#include "engine/policy/backing_model.h"
#include "engine/policy/budget.h"

namespace bcache {

// Thread-safe.
class BackingLink {
 public:
  BackingLink(Runtime& runtime, const Settings& settings, std::shared_ptr<Backing> backing,
              VolumeId volume, Counters<VolumeCounter>& counters);

  // Set-up. `observer` must outlive the last change.
  void observe(BackingObserver& observer) { observer_ = &observer; }
  // Set-up. `save` is called before each change, which fails with it.
  using Saver = std::function<Status(SectorRange, Urgency)>;
  void save_before_changes(Saver save) { save_ = std::move(save); }
  // Set-up, for a second link to the same backing, which serves no client's reads.
  void share_budget_of(const BackingLink& other) {
    budget_ = other.budget_;
    serves_clients_ = false;
  }
  // Until `take_over`, the backing has not been verified, and all requests fail.
  void set_offline(ByteCount size);
  // Goes on where the link by which the backing was attached has left off. Nothing may use either.
  void take_over(BackingLink& other);
  // A link for reading through another connection to the same backing.
  Result<std::unique_ptr<BackingLink>> through(std::shared_ptr<Backing> connection);

  VolumeId volume() const { return volume_; }
  BackingInfo info() const { return is_offline_ ? BackingInfo{.size = size_} : backing_->info(); }
  BackingHealth health() const { return backing_->health(); }
  bool is_offline() const { return is_offline_; }
  static Error offline_error() {
    return {kUnreachable, "the request needs the backing, which has not been reached yet"};
  }
  ByteCount size() const { return size_; }
  // To follow a backing that has grown. The caller holds the lock on the old last sector.
  void resize(ByteCount size) { size_ = size; }
  SectorRange sectors() const { return sectors_covering({0_B, size_}); }
  // Without a short last one.
  SectorRange whole_sectors() const { return sectors().first(to_sectors(size_)); }
  SectorRange sectors_covering(ByteRange bytes) const;
  // The sectors that `bytes` covers whole. The padding counts as covered.
  SectorRange sectors_within(ByteRange bytes) const;
  ByteRange bytes_of(SectorRange range) const;

  // What writeback fills and aligns to.
  Grid write_grid() const;
  // Whoever changes the backing holds this, over whole blocks.
  [[nodiscard]] RangeLocks::Claim lock(SectorRange range) {
    return locks_.lock(blocks_to_lock(range));
  }
  [[nodiscard]] std::optional<RangeLocks::Claim> try_lock(SectorRange range, Duration patience) {
    return locks_.try_lock(blocks_to_lock(range), runtime_, patience);
  }

  Status read(SectorRange range, Bytes data, Urgency urgency);
  // A read that only checks the backing's identity. It says nothing of how fast clients' are.
  Status inspect(SectorRange range, Bytes data);
  // `fresh` is as in BackingChange; by default, all of it.
  Status write(SectorRange range, ConstBytes data, Urgency urgency,
               SectorRange fresh = kWholeIndex);
  // A background write whose data may include what the backing held, or was thought to. Unless that
  // `is_current`, it fails, rather than bring back a write that was reported lost.
  Status rewrite(SectorRange range, ConstBytes data, SectorRange fresh,
                 const std::function<bool()>& is_current);
  // Waits for the writes under way that carry what the backing held.
  void await_rewrites() { (void)rewrites_.lock(kWholeIndex); }
  Status zero(SectorRange range, ZeroFlags flags, Urgency urgency);
  // The part of `range` that `trim` can take.
  SectorRange trimmable(SectorRange range) const;
  Status trim(SectorRange range, Urgency urgency);
  // One at a time.
  Status flush();
  // Consecutive runs from `query.range.begin`, at least one.
  // What is unflushed is called data, unless the answer `is_a_hint`.
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency,
                                               bool is_a_hint = false);

  const BackingModel& read_model() const { return read_model_; }
  const BackingModel& write_model() const { return write_model_; }
  Budget& budget() const { return *budget_; }

 private:
  void take_shape(const BackingInfo& info);
  SectorRange blocks_to_lock(SectorRange range) const;
  ByteRange whole_blocks(ByteRange bytes) const;
  ByteRange blocks_within(ByteRange bytes) const;
  template <typename Send>
  Status change(const BackingChange& change, Urgency urgency, const Send& send);
  Status read(SectorRange range, Bytes data, Urgency urgency, BackingModel* model);
  template <typename Send>
  Status transfer(Way way, ByteRange bytes, Urgency urgency, BackingModel* model, const Send& send);
  Status read_blocks(ByteRange bytes, Bytes data, Urgency urgency, BackingModel* model);
  Status zero_bytes(ByteRange bytes, ZeroFlags flags, Urgency urgency);
  Status write_zeroes(ByteRange bytes, Urgency urgency);
  Status write_blocks(ByteRange bytes, ConstBytes data, Urgency urgency);
  Status write_bytes(ByteRange bytes, ConstBytes data, Urgency urgency);
  Status pad_and_write(ByteRange bytes, ConstBytes data, Urgency urgency);
  Status counted(Status status);
  void note_unflushed(ByteRange bytes);
  RangeSet unflushed_within(ByteRange bytes);

  Runtime& runtime_;
  const Settings& settings_;
  std::shared_ptr<Backing> backing_;
  const VolumeId volume_;
  Counters<VolumeCounter>& counters_;
  std::atomic<ByteCount> size_;
  ByteCount minimum_block_;
  ByteCount preferred_block_;
  ByteCount block_phase_;
  ByteCount maximum_block_;
  bool is_offline_ = false;
  bool serves_clients_ = true;

  BackingObserver* observer_ = nullptr;
  Saver save_;
  RangeLocks locks_;
  RangeLocks rewrites_;  // Held while what the backing had is written to it again.
  Mutex unflushed_mutex_;
  RangeSet written_;   // By the writes that have ended since the last flush began.
  RangeSet flushing_;  // By earlier ones, until a flush succeeds.
  BackingModel read_model_;
  BackingModel write_model_;
  std::shared_ptr<Budget> budget_ = std::make_shared<Budget>(runtime_, settings_);
};

}  // namespace bcache
