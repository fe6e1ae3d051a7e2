#include "engine/backing/labelled_backing.h"

#include <fmt/core.h>

namespace bcache {
namespace {

// The blocks around the label, read in pieces that the backing takes.
Result<ByteVector> read_label_blocks(Backing& whole, ByteRange blocks) {
  ByteVector bytes(blocks.length().value);
  for (ByteRange rest = blocks; !rest.empty();) {
    const ByteRange part = rest.first(whole.info().maximum_block);
    TRY(whole.read(part.begin, slice(Bytes(bytes), blocks, part), Urgency::kClient));
    rest.begin = part.end;
  }
  return bytes;
}

}  // namespace

Result<LabelVerdict> judge_label(const BackingLabel& label, const LabelContext& context) {
  const VolumeRecord* record = context.record;
  const bool names_us = label.cache() == context.cache;
  const bool is_known = record != nullptr && record->backing_uuid == label.uuid();
  if (label.state() == LabelState::kDirty &&
      !(names_us && (is_known || context.cache_was_emptied))) {
    if (context.force_run) return LabelVerdict::kForced;
    return Error{
        ESTALE,
        fmt::format(
            "the backing is dirty, and its newest data is {} cache {}. Start with the cache that "
            "has "
            "it (for the kernel's, attach it there and detach); or serve the backing as it is, "
            "incomplete, with bcache-force-run=true",
            names_us ? "no longer in" : "in another cache,", label.cache().to_string())};
  }
  if (!is_known) return LabelVerdict::kAnotherBacking;
  if (label.state() == LabelState::kDirty) return LabelVerdict::kOurs;
  if (label.state() == LabelState::kInconsistent && !(names_us && record->forced))
    return LabelVerdict::kMovedOn;
  // It cannot have said "clean" while we held dirty data, so it may be an older copy.
  if (record->dirty) return LabelVerdict::kAnotherBacking;
  return names_us ? LabelVerdict::kOurs : LabelVerdict::kMovedOn;
}

Result<std::shared_ptr<LabelledBacking>> LabelledBacking::open(std::shared_ptr<Backing> whole,
                                                               const Uuid& cache) {
  const BackingInfo info = whole->info();
  const ByteRange blocks = BackingLabel::kPlace.widen_to(info.minimum_block);
  const Result<ByteVector> bytes =
      blocks.end <= info.size ? read_label_blocks(*whole, blocks) : ByteVector();
  if (!bytes) return bytes.error().during("reading the backing's label");
  Result<BackingLabel> label = BackingLabel::decode(
      bytes->empty() ? ConstBytes() : slice(ConstBytes(*bytes), blocks, BackingLabel::kPlace));
  TRY(label);
  if (label->data_offset() > info.size || label->data_offset() % info.minimum_block) {
    return Error{
        EINVAL,
        fmt::format(
            "the label puts the data at offset {}, which does not suit a backing of {} bytes in "
            "blocks of {}",
            label->data_offset().value, info.size.value, info.minimum_block.value)};
  }
  return std::make_shared<LabelledBacking>(std::move(whole), std::move(*label), cache);
}

LabelledBacking::LabelledBacking(std::shared_ptr<Backing> whole, BackingLabel label,
                                 const Uuid& cache)
    : whole_(std::move(whole)),
      found_(label),
      cache_(cache),
      offset_(label.data_offset()),
      label_(std::move(label)) {
  may_be_dirty_ = label_.cache() == cache_ && label_.state() == LabelState::kDirty;
}

Status LabelledBacking::claim(const FlushMaker& flusher) {
  if (state_.load()) return {};
  const std::lock_guard turn(gate_);
  return state_.load() ? Status()
                       : write_label(may_be_dirty_ ? LabelState::kDirty : resting_, flusher);
}

Status LabelledBacking::mark(LabelState state, const FlushMaker& flusher) {
  if (state_.load() == state) return {};
  const std::lock_guard turn(gate_);
  return state_.load() == state ? Status() : write_label(state, flusher);
}

Status LabelledBacking::mark_detached(const FlushMaker& flusher) {
  return mark(is_forced() ? resting_ : LabelState::kNoCache, flusher);
}

Status LabelledBacking::write_label(LabelState state, const FlushMaker& flusher) {
  state_ = std::nullopt;
  may_be_dirty_ = state == LabelState::kDirty;
  label_.set(state == LabelState::kNoCache ? Uuid() : cache_, state);

  const CheckedFlush flush = flusher();
  const BackingInfo whole = whole_->info();
  // The fields that change, and the checksum, are all in the first sector, so this cannot tear.
  const ByteRange sector = BackingLabel::kPlace.first(kSectorSize);
  const ByteRange blocks = sector.widen_to(whole.minimum_block);
  Result<ByteVector> bytes =
      blocks == sector ? ByteVector(kSectorSize.value) : read_label_blocks(*whole_, blocks);
  Status status = bytes.status();
  if (status)
    copy_bytes(slice(Bytes(*bytes), blocks, sector), label_.encoded().first(kSectorSize.value));
  if (status) status = whole_->write(blocks.begin, *bytes, Urgency::kClient);
  if (status) status = flush();
  if (!status) return status.error().during("writing the backing's label");
  state_ = state;
  return {};
}

BackingInfo LabelledBacking::info() const {
  BackingInfo info = whole_->info();
  info.size -= offset_;
  info.block_phase += offset_;
  return info;
}

Status LabelledBacking::read(ByteCount offset, Bytes data, Urgency urgency) {
  return whole_->read(offset + offset_, data, urgency);
}

Status LabelledBacking::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  return whole_->write(offset + offset_, data, urgency);
}

Status LabelledBacking::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  return whole_->zero(shifted(range), flags, urgency);
}

Result<std::vector<Allocation>> LabelledBacking::block_status(StatusQuery query, Urgency urgency) {
  query.range = shifted(query.range);
  auto runs = whole_->block_status(query, urgency);
  TRY(runs);
  for (Allocation& run : *runs) run.range = {run.range.begin - offset_, run.range.end - offset_};
  return runs;
}

}  // namespace bcache
