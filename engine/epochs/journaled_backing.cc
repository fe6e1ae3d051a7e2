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
      new JournaledBacking(runtime, settings, std::move(whole), counters, options));
  const Result<std::optional<JournalHeader>> found = backing->part_.read_header();
  if (!found) return with_way_out_of_damage(found.error());
  const Result<JournalLayout> layout = backing->choose_layout(*found);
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

Result<JournalLayout> JournaledBacking::choose_layout(const std::optional<JournalHeader>& found) {
  BackingLink& link = part_.link();
  const std::optional<ByteCount>& reserved = options_.reserved;
  if (!found) {
    const std::optional<ByteCount>& disk = options_.disk_size;
    const ByteCount wanted = reserved.value_or(kDefaultBackingJournal);
    const ByteCount room = disk ? link.size() - std::min(*disk, link.size()) : wanted;
    if (disk && (reserved ? room != *reserved : room < kMinimumBackingJournal)) {
      return Error{
          ESTALE,
          fmt::format(
              "the backing has {} bytes, but a disk of {} bytes (bcache-disk-size) and its "
              "journal need {}. Give the backing that size, with truncate or, for S3, with size=",
              link.size().value, disk->value, (*disk + wanted).value)};
    }
    return JournalLayout::plan(link.size(), room, to_bytes(link.write_grid().unit));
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

// A journal is never made inside someone's data, and many filesystems leave their end blank.
Status JournaledBacking::check_unused() {
  // Making room a second time, on the next host say, would hide a header.
  const ByteCount disk = layout_.data_size();
  const auto hidden = part_.read_header_before(disk);
  if (hidden && *hidden && (*hidden)->is_behind && (*hidden)->layout.backing_size == disk) {
    return Error{ESTALE, fmt::format("the backing has been made larger while it was behind {}. Cut "
                                     "it back to {} bytes, where its journal ends",
                                     (*hidden)->owner_record().describe(), disk.value)};
  }
  const std::string make_room = fmt::format(
      "Nothing has been written. Make the backing {0} bytes larger than its disk, as with "
      "`truncate -s +{0}` "
      "or a larger size= for S3, and give the disk's own size as bcache-disk-size",
      layout_.reserved.value);
  const auto at_end = part_.find_data({disk, layout_.backing_size}, layout_.piece_size, UINT32_MAX);
  TRY(at_end);
  if (*at_end) {
    return Error{
        ESTALE,
        fmt::format("bcache-backing=journaled needs the last {} of the backing, but they are not "
                    "blank (offset {} has data) and hold no journal. {}",
                    human_size(layout_.reserved), (*at_end)->value, make_room)};
  }
  if (options_.disk_size) return {};
  constexpr uint64_t kReadsOfDisk = 64;
  const auto in_disk = part_.find_data({0_B, disk}, layout_.piece_size, kReadsOfDisk);
  TRY(in_disk);
  if (!*in_disk) return {};
  return Error{
      ESTALE,
      fmt::format("the backing has no journal yet, and holds data that may reach into its last {}, "
                  "where the journal would go. {}",
                  human_size(layout_.reserved), make_room)};
}

Status JournaledBacking::prepare(const std::optional<EpochState>& own) {
  const std::optional<JournalHeader>& header = as_found();
  if (!header) return check_unused();
  if (header->owner != options_.cache) ownership_->expect_rival();
  // An epoch that the cache still has is finished from there. The claim replays any other.
  if (!header->seal || (own && header->epoch >= own->first)) return {};
  Result<SealedEpoch> epoch = SealedEpoch::load(part_, *header);
  if (!epoch) return with_way_out_of_damage(epoch.error());
  sealed_ = std::move(*epoch);
  awaits_replay_ = true;
  ownership_->replay_first(std::bind_front(&JournaledBacking::replay, this));
  return {};
}

EpochState JournaledBacking::resume_epochs(const VolumeRecord* own) const {
  const std::optional<JournalHeader>& header = as_found();
  EpochState state = own != nullptr ? *own->epochs : EpochState();
  state.reserved = layout_.reserved;
  state.capacity = layout_.capacity();
  if (!header) return state;

  const bool has_to_finish = header->seal && !sealed_;
  if (own == nullptr || (!own->dirty && !has_to_finish)) {
    state.first = header->epoch + 1;
    state.began.clear();
  }
  // A retirement sends epochs from memory, so the cache may never have recorded the last.
  if (header->epoch >= state.end())
    state.began.resize(header->epoch + 1 - state.first, header->moment);
  state.may_be_overtaken = header->epoch > state.first;
  return state;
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
