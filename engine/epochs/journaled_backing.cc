#include "engine/epochs/journaled_backing.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/io/read_only_backing.h"

namespace bcache {
namespace {

Error with_way_out_of_damage(const Error& error) {
  if (error.code != kDamaged) return error;
  return {
      ESTALE,
      fmt::format("{}, so the disk cannot be brought to one moment. Nothing has been written. "
                  "To use it all the same, see \"A damaged journal\" in nbdkit-bcache-filter(1)",
                  error.message)};
}

}  // namespace

Result<std::shared_ptr<JournaledBacking>> JournaledBacking::open(Runtime& runtime,
                                                                 const Settings& settings,
                                                                 std::shared_ptr<Backing> whole,
                                                                 Counters<VolumeCounter>& counters,
                                                                 const Options& options) {
  std::shared_ptr<JournaledBacking> backing(
      new JournaledBacking(runtime, settings, std::move(whole), counters));
  const Result<std::optional<JournalHeader>> found = backing->part_.read_header();
  if (!found) return with_way_out_of_damage(found.error());
  const Result<JournalLayout> layout = backing->choose_layout(*found, options.reserved);
  TRY(layout);
  if (const ByteCount block = backing->whole_->info().minimum_block; layout->data_size() % block) {
    return Error{EINVAL, fmt::format("the backing's journal would begin at offset {}, which is not "
                                     "a multiple of the backing's block size, {}",
                                     layout->data_size().value, block.value)};
  }

  JournalHeader own = *found ? **found : JournalHeader{*layout, Uuid::generate(runtime)};
  own.owner = options.cache;
  own.host = options.host;
  backing->disk_ = own.disk;
  backing->layout_ = *layout;
  backing->ownership_.emplace(runtime, backing->part_, *found, std::move(own));
  return backing;
}

Result<JournalLayout> JournaledBacking::choose_layout(const std::optional<JournalHeader>& found,
                                                      std::optional<ByteCount> reserved) {
  BackingLink& link = part_.link();
  if (!found) {
    return JournalLayout::plan(link.size(), reserved.value_or(kDefaultBackingJournal),
                               to_bytes(link.write_grid().unit));
  }
  const JournalLayout& layout = found->layout;
  if (layout.backing_size != link.size()) {
    return Error{ESTALE, fmt::format("the backing has {} bytes, but ends with the journal of one "
                                     "that had {}. Serve it as it was then, with the same filters",
                                     link.size().value, layout.backing_size.value)};
  }
  if (reserved.value_or(layout.reserved) == layout.reserved) return layout;
  return Error{ESTALE,
               fmt::format("the backing's journal has {} bytes ({}), and not {}: leave "
                           "bcache-backing-journal out",
                           layout.reserved.value, human_size(layout.reserved), reserved->value)};
}

Status JournaledBacking::check_unused() {
  // Making room a second time, on the next host say, would hide a header.
  const auto hidden = part_.read_header_before(layout_.data_size());
  if (!hidden || !*hidden || !(*hidden)->is_behind ||
      (*hidden)->layout.backing_size != layout_.data_size())
    return part_.check_blank(layout_);
  return Error{ESTALE,
               fmt::format("the backing has been made larger while it was behind {}. Cut it "
                           "back to {} bytes, where its journal ends",
                           describe_owner(**hidden), layout_.data_size().value)};
}

Status JournaledBacking::load_sealed_epoch() {
  Result<SealedEpoch> epoch = SealedEpoch::load(part_, *as_found());
  if (!epoch) return with_way_out_of_damage(epoch.error());
  sealed_ = std::move(*epoch);
  awaits_replay_ = true;
  ownership_->replay_first(std::bind_front(&JournaledBacking::replay, this));
  return {};
}

// What the disk holds does not change by this, so the cache and its evidence need not know.
Status JournaledBacking::replay(const FlushMaker& flusher) {
  if (!awaits_replay_) return {};
  const CheckedFlush flush = flusher();
  TRY(sealed_->replay(part_));
  if (runtime_.upholds(Rule::kFlushReplay)) TRY(flush());
  awaits_replay_ = false;
  return {};
}

BackingInfo JournaledBacking::info() const {
  BackingInfo info = whole_->info();
  info.size = layout_.data_size();
  return info;
}

Status JournaledBacking::read(ByteCount offset, Bytes data, Urgency urgency) {
  // Until this server has claimed the disk, the last owner may put another epoch in the slots.
  if (awaits_replay_) TRY(ownership_->check(kOwnerCheckInterval));
  return read(whole_, offset, data, urgency);
}

Status JournaledBacking::read(const std::shared_ptr<Backing>& connection, ByteCount offset,
                              Bytes data, Urgency urgency) {
  if (awaits_replay_) {
    Counters<VolumeCounter> counted_by_the_caller;
    BackingLink link(runtime_, settings_, connection, {}, counted_by_the_caller);
    const ByteRange bytes = ByteRange::at(offset, size_of(data));
    const ByteRange sectors = bytes.widen_to(kSectorSize);
    const AlignedBuffer buffer(sectors.length());
    TRY(sealed_->read(link, link.sectors_covering(bytes), buffer.bytes(), urgency));
    copy_bytes(data, slice(buffer.bytes(), sectors, bytes));
    // Otherwise the next epoch may have taken the slots meanwhile.
    if (awaits_replay_) return {};
  }
  return connection->read(offset, data, urgency);
}

Status JournaledBacking::write(ByteCount offset, ConstBytes data, Urgency urgency) {
  TRY(ownership_->check(kOwnerCheckInterval));
  return whole_->write(offset, data, urgency);
}

Status JournaledBacking::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  TRY(ownership_->check(kOwnerCheckInterval));
  return whole_->zero(range, flags, urgency);
}

Status JournaledBacking::trim(ByteRange range, Urgency urgency) {
  TRY(ownership_->check(kOwnerCheckInterval));
  return whole_->trim(range, urgency);
}

Result<std::vector<Allocation>> JournaledBacking::block_status(StatusQuery query, Urgency urgency) {
  if (awaits_replay_) return std::vector<Allocation>{{query.range}};
  return whole_->block_status(query, urgency);
}

Result<std::shared_ptr<Backing>> JournaledBacking::seen_through(
    std::shared_ptr<Backing> connection) {
  // A new owner's writes would make it look like another disk, and this server would wait for the
  // right one to come back.
  Counters<VolumeCounter> uncounted;
  const auto header = ReservedPart(runtime_, settings_, connection, uncounted).read_header();
  if (header && *header) TRY(ownership_->check_owner_in(**header));

  BackingInfo disk = connection->info();
  disk.size = std::min(disk.size, layout_.data_size());
  return std::shared_ptr<Backing>(
      std::make_shared<ReadOnlyBacking>(disk, [this, connection](ByteCount offset, Bytes data) {
        return read(connection, offset, data, Urgency::kBackground);
      }));
}

}  // namespace bcache
