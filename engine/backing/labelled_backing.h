// A backing that carries Linux bcache's label: the data behind it, and the label's state.
#pragma once

#include <memory>

#include "engine/backing/backing_marks.h"
#include "engine/base/gate.h"
#include "engine/base/runtime.h"
#include "engine/format/backing_label.h"
#include "engine/format/manifest.h"
#include "engine/io/backing.h"

namespace bcache {

// What a label means for the volume that it is about to be attached to.
enum class LabelVerdict {
  kOurs,
  kAnotherBacking,
  kMovedOn,  // It has been used without this cache, so all that the cache has of it is void.
  kForced,   // It is dirty, and the cache that has the rest is not this one.
};

struct LabelContext {
  Uuid cache;
  const VolumeRecord* record = nullptr;
  bool cache_was_emptied = false;  // After its dirty data had been written out.
  bool force_run = false;
};

// ESTALE to refuse.
Result<LabelVerdict> judge_label(const BackingLabel& label, const LabelContext& context);

// Thread-safe.
class LabelledBacking final : public Backing, public BackingMarks {
 public:
  // Only reads.
  static Result<std::shared_ptr<LabelledBacking>> open(std::shared_ptr<Backing> whole,
                                                       const Uuid& cache);
  LabelledBacking(std::shared_ptr<Backing> whole, BackingLabel label, const Uuid& cache);

  const BackingLabel& as_found() const { return found_; }
  // It will say "inconsistent" wherever it would have said "clean".
  void force() { resting_ = LabelState::kInconsistent; }
  bool is_forced() const override { return resting_ == LabelState::kInconsistent; }
  // The cache has dirty data for it, whatever it says now.
  void expect_dirty() { may_be_dirty_ = true; }

  Status claim(const FlushMaker& flusher) override;
  Status mark_dirty(const FlushMaker& flusher) override {
    return mark(LabelState::kDirty, flusher);
  }
  Status mark_complete(const FlushMaker& flusher) override { return mark(resting_, flusher); }
  Status mark_detached(const FlushMaker& flusher) override;
  bool says_dirty() const override { return state_.load() == LabelState::kDirty; }

  BackingInfo info() const override;
  Status read(ByteCount offset, Bytes data, Urgency urgency) override;
  Status write(ByteCount offset, ConstBytes data, Urgency urgency) override;
  Status zero(ByteRange range, ZeroFlags flags, Urgency urgency) override;
  Status trim(ByteRange range, Urgency urgency) override {
    return whole_->trim(shifted(range), urgency);
  }
  Status flush() override { return whole_->flush(); }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency urgency) override;
  BackingHealth health() override { return whole_->health(); }
  Result<std::shared_ptr<Backing>> seen_through(std::shared_ptr<Backing> connection) override {
    return std::shared_ptr<Backing>(std::make_shared<LabelledBacking>(connection, found_, cache_));
  }

 private:
  ByteRange shifted(ByteRange range) const { return {range.begin + offset_, range.end + offset_}; }
  Status mark(LabelState state, const FlushMaker& flusher);
  Status write_label(LabelState state, const FlushMaker& flusher);

  const std::shared_ptr<Backing> whole_;
  const BackingLabel found_;
  const Uuid cache_;
  const ByteCount offset_;
  LabelState resting_ = LabelState::kClean;

  Gate gate_;
  BackingLabel label_;
  // What the label durably says of this cache; empty if nothing, or if that is not known.
  std::atomic<std::optional<LabelState>> state_{};
  bool may_be_dirty_ = false;
};

}  // namespace bcache
