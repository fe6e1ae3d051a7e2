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
  const Result<std::optional<JournalHeader>> found = backing->find_header();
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
  backing->size_ = own.disk_size();
  backing->ownership_.emplace(runtime, backing->part_, *found, std::move(own));
  return backing;
}

// A backing that has grown has its header where it used to end.
Result<std::optional<JournalHeader>> JournaledBacking::find_header() {
  Result<std::optional<JournalHeader>> found = part_.read_header();
  const ByteCount size = part_.link().size();
  // It may have grown by less than a sector.
  if (const ByteCount end = found && *found ? (*found)->layout.backing_size : size;
      end < size && to_sectors(end) == to_sectors(size))
    part_.link().resize(end);
  const auto look_before = [&](ByteCount end) {
    // The user's word is that all of that is the disk's own content.
    if (!found || *found || end >= size || (end == options_.disk_size && end != options_.known_end))
      return;
    found = part_.read_header_before(end);
    if (!found || !*found) return;
    const ByteCount its_end = (*found)->layout.backing_size;
    if (to_sectors(its_end) == to_sectors(end) && its_end < size)
      return part_.link().resize(its_end);
    found->reset();
  };
  const ByteCount reserved = options_.reserved.value_or(kDefaultBackingJournal);
  look_before(options_.known_end);
  if (options_.disk_size) look_before(*options_.disk_size + reserved);
  look_before(size - std::min(size, reserved));
  if (!found || *found) return found;
  const Result<ByteCount> end_of_data = part_.end_of_data();
  TRY(end_of_data);
  look_before(*end_of_data);
  return found;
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
  // Moves may have added to it.
  const ByteCount given = reserved.value_or(layout.reserved);
  if (given <= layout.reserved && layout.reserved < given * 2) return layout;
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
    return Error{ESTALE,
                 fmt::format("the backing has been made larger while it was behind {}. Leave "
                             "bcache-disk-size out, and its journal is found",
                             (*hidden)->owner_record().describe())};
  }
  const std::string make_room = fmt::format(
      "Nothing has been written. Make the backing {0} bytes larger than its disk, as with "
      "`truncate -s +{0}` "
      "or a larger size= for S3, and give the disk's own size as bcache-disk-size. For a journaled "
      "backing that has grown, give its disk's former size",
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
  if (ownership_->is_visitor()) hot_ranges_ = part_.read_hot_ranges(*header);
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
  state.reserved = layout_.backing_size - size_;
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
  state.may_be_overtaken = false;
  state.may_be_overtaken = header->epoch > state.latest_sealed();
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

JournalLayout JournaledBacking::layout() const {
  const Lock lock(mutex_);
  return layout_;
}

bool JournaledBacking::has_journal_to_move() const {
  const JournalLayout now = layout();
  return whole_->info().size > now.backing_size || size_ != now.data_size();
}

Status JournaledBacking::move_journal(const FlushMaker& flusher,
                                      const std::function<Status(ByteCount)>& note_end) {
  for (;;) {
    const JournalLayout now = layout();
    // An earlier move that was cut short comes first.
    if (ownership_->header().former_size) {
      TRY(ownership_->raise(OwnerState::kComplete, flusher));
      TRY(note_end(now.backing_size));
      TRY(blank_old_place(flusher));
    }
    if (ownership_->header().former_size || size_ != now.data_size())
      TRY(ownership_->end_move(flusher));
    size_ = now.data_size();

    const ByteCount end = whole_->info().size;
    if (end <= now.backing_size) return {};
    const JournalLayout next = now.grown_to(end);
    if (!next.is_valid() || next.data_size() % whole_->info().minimum_block)
      return Error{EFBIG, "the backing's new size is too large, or no multiple of its block size"};
    Lock lock(mutex_);
    layout_ = next;
    lock.unlock();
    TRY(ownership_->begin_move(next, flusher));
  }
}

Status JournaledBacking::blank_old_place(const FlushMaker& flusher) {
  const JournalLayout now = layout();
  BackingLink& link = part_.link();
  const SectorRange old_place{
      to_sectors(size_.load().round_up(kSectorSize)),
      std::min(to_sectors((size_.load() + now.reserved).round_up(kSectorSize)), now.slots().end)};
  TRY(ownership_->check());
  const CheckedFlush flush = flusher();
  if (const Status zeroed = link.zero(old_place, {.may_trim = true}, Urgency::kClient); !zeroed)
    return zeroed.error().during("zeroing the old place of the backing's journal");
  return runtime_.upholds(Rule::kFlushOldJournal) ? flush() : Status();
}

BackingInfo JournaledBacking::info() const {
  BackingInfo info = whole_->info();
  info.size = size_;
  return info;
}

Status JournaledBacking::read(ByteCount offset, Bytes data, Urgency urgency) {
  // Until this server has claimed the disk, the last owner may put another epoch in the slots.
  if (awaits_replay_) TRY(ownership_->check(kOwnerCheckInterval));
  TRY(read(whole_, offset, data, urgency));
  return ownership_->check_after_read();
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
  TRY(ownership_->check_for_write());
  return whole_->write(offset, data, urgency);
}

Status JournaledBacking::zero(ByteRange range, ZeroFlags flags, Urgency urgency) {
  TRY(ownership_->check_for_write());
  return whole_->zero(range, flags, urgency);
}

Status JournaledBacking::trim(ByteRange range, Urgency urgency) {
  TRY(ownership_->check_for_write());
  return whole_->trim(range, urgency);
}

Result<std::vector<Allocation>> JournaledBacking::block_status(StatusQuery query, Urgency urgency) {
  if (awaits_replay_) return std::vector<Allocation>{{query.range}};
  Result<std::vector<Allocation>> runs = whole_->block_status(query, urgency);
  if (runs) TRY(ownership_->check_after_read());
  return runs;
}

Result<std::shared_ptr<Backing>> JournaledBacking::seen_through(
    std::shared_ptr<Backing> connection) {
  // A new owner's writes would make it look like another disk, and this server would wait for the
  // right one to come back.
  Counters<VolumeCounter> uncounted;
  const auto header =
      ReservedPart(runtime_, settings_, connection, uncounted)
          .read_header_before(std::min(layout().backing_size, connection->info().size));
  if (header && *header) TRY(ownership_->check_owner_in(**header));

  BackingInfo disk = connection->info();
  disk.size = std::min(disk.size, size_.load());
  return std::shared_ptr<Backing>(
      std::make_shared<ReadOnlyBacking>(disk, [this, connection](ByteCount offset, Bytes data) {
        return read(connection, offset, data, Urgency::kBackground);
      }));
}

}  // namespace bcache
