// A backing that carries Linux bcache's label: the data behind it, and the label's state.
#pragma once

#include "engine/backing/backing_header.h"
#include "engine/backing/sector_backing.h"
#include "engine/base/gate.h"
#include "engine/format/backing_label.h"

namespace bcache {

// Thread-safe.
class LabelledBacking final : public Backing, public BackingHeader {
 public:
  // Only reads.
  static Result<std::shared_ptr<LabelledBacking>> open(Runtime& runtime, const Settings& settings,
                                                       const std::shared_ptr<Backing>& whole);
  LabelledBacking(Runtime& runtime, const Settings& settings, const std::shared_ptr<Backing>& whole,
                  const BackingLabel& label);

  const BackingLabel& as_found() const { return found_; }
  // Set-up. The label will name `owner`, and say no less than its state until that is lowered. With
  // `is_forced` it says "inconsistent" wherever it would have said "clean".
  void set_owner(const OwnerRecord& owner, bool is_forced) {
    owner_ = owner;
    is_forced_ = is_forced;
  }

  Status raise(OwnerState state, const FlushMaker& flusher) override;
  Status lower(OwnerState state, const FlushMaker& flusher) override;
  void set_token(RunId token) override;
  void glance(Duration fresh_for) override;
  Status set_detached(bool is_detached, const FlushMaker& flusher) override;
  OwnerState state() const override { return at_most_; }
  bool is_forced() const override { return is_forced_; }

  BackingInfo info() const override;
  Status read(ByteCount offset, Bytes data, Urgency urgency) override {
    return data_->read(offset + offset_, data, urgency);
  }
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override {
    TRY(still_ours());
    return data_->write(offset + offset_, data, urgency);
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override {
    TRY(still_ours());
    return data_->zero(shifted(range), flags, urgency);
  }
  Status trim(ByteRange range, Urgency urgency) override {
    TRY(still_ours());
    return data_->trim(shifted(range), urgency);
  }
  Status flush() override { return data_->flush(); }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override;
  BackingHealth health() override { return data_->health(); }
  Result<std::shared_ptr<Backing>> seen_through(std::shared_ptr<Backing> connection) override;

 private:
  ByteRange shifted(ByteRange range) const { return {range.begin + offset_, range.end + offset_}; }
  Error yield_to(const BackingLabel& found);
  // Under the gate.
  Result<BackingLabel> read_and_compare(Urgency urgency);
  Status write_label(OwnerState state, const FlushMaker& flusher);

  Runtime& runtime_;
  const Settings& settings_;
  const BackingLabel found_;
  const ByteCount offset_;
  const std::shared_ptr<Backing> sectors_;
  const std::shared_ptr<Backing> data_;  // The same, if the data begins in the middle of a block.
  bool is_forced_ = false;

  Gate gate_;
  OwnerRecord owner_;
  RunId flushed_token_ = 0;
  bool is_detached_ = false;
  std::atomic<TimePoint> last_checked_;
  std::atomic<std::optional<OwnerState>> at_least_{};  // Empty until the label names this run.
  std::atomic<OwnerState> at_most_ = OwnerState::kComplete;
};

}  // namespace bcache
