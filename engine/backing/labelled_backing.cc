#include "engine/backing/labelled_backing.h"

#include <fmt/core.h>

namespace bcache {
namespace {

Result<BackingLabel> read_label(Backing& sectors, Urgency urgency = Urgency::kClient) {
  if (sectors.info().size < BackingLabel::kPlace.end) return BackingLabel::decode({});
  ByteVector bytes(BackingLabel::kPlace.length().value);
  if (const Status read = sectors.read(BackingLabel::kPlace.begin, bytes, urgency); !read)
    return read.error().during("reading the backing's label");
  return BackingLabel::decode(bytes);
}

}  // namespace

Result<std::shared_ptr<LabelledBacking>> LabelledBacking::open(
    Runtime& runtime, const Settings& settings, const std::shared_ptr<Backing>& whole) {
  SectorBacking sectors(runtime, settings, whole);
  const Result<BackingLabel> label = read_label(sectors);
  TRY(label);
  if (label->data_offset() <= sectors.info().size)
    return std::make_shared<LabelledBacking>(runtime, settings, whole, *label);
  return Error{EINVAL,
               fmt::format("the label puts the data at offset {}, but the backing has {} bytes",
                           label->data_offset().value, whole->info().size.value)};
}

LabelledBacking::LabelledBacking(Runtime& runtime, const Settings& settings,
                                 const std::shared_ptr<Backing>& whole, const BackingLabel& label)
    : runtime_(runtime),
      settings_(settings),
      found_(label),
      offset_(label.data_offset()),
      sectors_(std::make_shared<SectorBacking>(runtime, settings, whole)),
      data_(offset_ % whole->info().minimum_block ? sectors_ : whole),
      last_checked_(runtime.now()) {}

Status LabelledBacking::raise(OwnerState state, const FlushMaker& flusher) {
  if (at_least_.load() >= state) return {};
  const std::lock_guard turn(gate_);
  if (at_least_.load() >= state || is_detached_) return {};
  return write_label(std::max(state, owner_.state), flusher);
}

Status LabelledBacking::lower(OwnerState state, const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  const bool is_as_wanted = at_most_ <= state && flushed_token_ == owner_.run;
  return is_as_wanted ? Status() : write_label(std::min(state, at_most_.load()), flusher);
}

void LabelledBacking::set_token(RunId token) {
  const std::lock_guard turn(gate_);
  owner_.run = token;
}

void LabelledBacking::glance(Duration fresh_for) {
  if (last_checked_.load() > runtime_.now() - fresh_for || !health().answers()) return;
  // Whoever holds the gate reads the label too.
  if (const std::unique_lock turn(gate_, std::try_to_lock); turn)
    read_and_compare(Urgency::kOptional).status().ignore();
}

Result<BackingLabel> LabelledBacking::read_and_compare(Urgency urgency) {
  TRY(still_ours());
  last_checked_ = runtime_.now();
  Result<BackingLabel> label = read_label(*sectors_, urgency);
  TRY(label);
  const RunId token = label->owner_record().run;
  if (label->uuid() != found_.uuid())
    return Error{ESTALE, "the backing has another disk's label, so nothing is written to it"};
  if (std::ranges::equal(label->encoded(), found_.encoded()) || token == owner_.run ||
      (token != 0 && token == flushed_token_))
    return label;
  return yield_to(*label);
}

Error LabelledBacking::yield_to(const BackingLabel& found) {
  const OwnerRecord owner = found.owner_record();
  return depose(runtime_, "the backing's label now names " + owner.describe(), owner);
}

// A new owner's writes would make it look like another disk, and leave nothing on record.
Result<std::shared_ptr<Backing>> LabelledBacking::seen_through(
    std::shared_ptr<Backing> connection) {
  const auto seen = std::make_shared<LabelledBacking>(runtime_, settings_, connection, found_);
  const Result<BackingLabel> label = read_label(*seen->sectors_);
  const bool has_new_owner = label && label->uuid() == found_.uuid() && !label->cache().is_null() &&
                             label->cache() != owner_.cache &&
                             !std::ranges::equal(label->encoded(), found_.encoded());
  if (has_new_owner) return yield_to(*label);
  return std::shared_ptr<Backing>(seen);
}

Status LabelledBacking::set_detached(bool is_detached, const FlushMaker& flusher) {
  const std::lock_guard turn(gate_);
  is_detached_ = is_detached;
  return write_label(OwnerState::kComplete, flusher);
}

Status LabelledBacking::write_label(OwnerState state, const FlushMaker& flusher) {
  Result<BackingLabel> label = read_and_compare(Urgency::kClient);
  TRY(label);
  // If the write fails, the backing may have either.
  owner_.state = state;
  at_most_ = std::max(at_most_.load(), state);
  at_least_ = std::min(at_least_.load(), std::optional(state));
  const bool is_free = is_detached_ && !is_forced_;
  label->set(is_free ? Uuid() : owner_.cache,
             state == OwnerState::kIncomplete ? LabelState::kDirty
             : is_forced_                     ? LabelState::kInconsistent
             : is_free                        ? LabelState::kNoCache
                                              : LabelState::kClean,
             owner_.run, state != OwnerState::kComplete);

  const CheckedFlush flush = flusher();
  // The fields that change, and the checksum, are all in the first sector, so this cannot tear.
  Status status = sectors_->write(BackingLabel::kPlace.begin,
                                  label->encoded().first(kSectorSize.value), Urgency::kClient);
  if (status) status = flush();
  if (!status) return status.error().during("writing the backing's label");
  at_least_ = at_most_ = state;
  flushed_token_ = owner_.run;
  return {};
}

BackingInfo LabelledBacking::info() const {
  BackingInfo info = data_->info();
  info.size -= offset_;
  info.block_phase += offset_;
  return info;
}

Result<std::vector<Allocation>> LabelledBacking::block_status(StatusQuery query, Urgency urgency) {
  query.range = shifted(query.range);
  auto runs = data_->block_status(query, urgency);
  TRY(runs);
  for (Allocation& run : *runs) run.range = {run.range.begin - offset_, run.range.end - offset_};
  return runs;
}

}  // namespace bcache
