#include "engine/backing/backing_link.h"

namespace bcache {
namespace {

constexpr ByteCount kLongestCommand = 1_GiB;
constexpr ByteCount kZeroBuffer = 1_MiB;
constexpr Duration kLongEnoughForAPause = std::chrono::milliseconds(50);
// Beyond this, holes between unflushed writes are reported as data too.
constexpr size_t kMostUnflushedRanges = 256;

void bound_unflushed(RangeSet& ranges) {
  if (ranges.size() > kMostUnflushedRanges) ranges.coarsen();
}

}  // namespace

BackingLink::BackingLink(Runtime& runtime, const Settings& settings,
                         std::shared_ptr<Backing> backing, VolumeId volume,
                         Counters<VolumeCounter>& counters)
    : runtime_(runtime),
      settings_(settings),
      backing_(std::move(backing)),
      volume_(volume),
      counters_(counters) {
  take_shape(info());
  written_.add(volume.span());
}

void BackingLink::take_shape(const BackingInfo& info) {
  size_ = info.size;
  minimum_block_ = info.minimum_block;
  preferred_block_ = info.preferred_block;
  block_phase_ = info.block_phase;
  maximum_block_ = info.maximum_block;
  budget_->start_anew(info);
}

void BackingLink::set_offline(ByteCount size) {
  take_shape({.size = size});
  is_offline_ = true;
}

void BackingLink::take_over(BackingLink& other) {
  backing_ = other.backing_;
  is_offline_ = false;
  take_shape(info());
  written_ = other.written_;
  flushing_ = other.flushing_;
}

Result<std::unique_ptr<BackingLink>> BackingLink::through(std::shared_ptr<Backing> connection) {
  const Result<std::shared_ptr<Backing>> disk = backing_->seen_through(std::move(connection));
  TRY(disk);
  return std::make_unique<BackingLink>(runtime_, settings_, *disk, volume_, counters_);
}

SectorRange BackingLink::sectors_covering(ByteRange bytes) const {
  const Sector base = volume_.span().begin;
  return {base + to_sectors(bytes.begin), base + to_sectors(bytes.end.round_up(kSectorSize))};
}

SectorRange BackingLink::sectors_within(ByteRange bytes) const {
  if (bytes.end == size()) bytes.end = size().round_up(kSectorSize);
  return sectors_covering(bytes.narrow_to(kSectorSize));
}

ByteRange BackingLink::bytes_of(SectorRange range) const {
  const Sector base = volume_.span().begin;
  return ByteRange{to_bytes(range.begin - base), to_bytes(range.end - base)}.intersect(
      {0_B, size()});
}

ByteRange BackingLink::whole_blocks(ByteRange bytes) const {
  return bytes.widen_to(minimum_block_).intersect({0_B, size()});
}

ByteRange BackingLink::blocks_within(ByteRange bytes) const {
  if (bytes.end == size()) bytes.end = size().round_up(minimum_block_);
  return bytes.narrow_to(minimum_block_).intersect({0_B, size()});
}

Grid BackingLink::write_grid() const {
  const ByteCount chosen = settings_.backing_block.get();
  const ByteCount unit =
      std::max({chosen ? chosen : preferred_block_, minimum_block_, kSectorSize});
  return {to_sectors(unit), to_sectors(block_phase_ % unit)};
}

SectorRange BackingLink::blocks_to_lock(SectorRange range) const {
  // Where blocks are large, the backing itself reads and rewrites the rest of one.
  constexpr Sector kLargeBlock = to_sectors(64_KiB);
  const Grid grid = write_grid();
  return grid.unit >= kLargeBlock
             ? grid.widen(range)
             : range.widen_to(to_sectors(std::max(minimum_block_, kSectorSize)));
}

Status BackingLink::counted(Status status) {
  if (!status && status.error().code != ENOTSUP) counters_.add(VolumeCounter::kBackingErrors);
  return status;
}

template <typename Send>
Status BackingLink::change(const BackingChange& change, Urgency urgency, const Send& send) {
  // The evidence must stay whole, since it is what the backing will be judged by.
  if (is_offline_) return offline_error();
  if (save_) TRY(save_(change.range, urgency));
  if (observer_ == nullptr) return send();
  const Result<uint64_t> ticket = observer_->before_change(change);
  TRY(ticket);
  Status status = or_out_of_memory(send);
  observer_->after_change(change, *ticket, static_cast<bool>(status));
  return status;
}

template <typename Send>
Status BackingLink::transfer(Way way, ByteRange bytes, Urgency urgency, BackingModel* model,
                             const Send& send) {
  using enum VolumeCounter;
  const bool is_read = way == Way::kRead;
  for (ByteRange part{bytes.begin, bytes.begin}; part.end < bytes.end;) {
    part = ByteRange{part.end, bytes.end}.first(maximum_block_);
    // The rest of a block that is to be written is read in one request, as it is written in one.
    if (urgency == Urgency::kBackground && model != nullptr &&
        part.length() > to_bytes(write_grid().unit))
      part = budget_->first_request(way, part);
    counters_.add(is_read ? kBackingReads : kBackingWrites);
    counters_.add(is_read ? kBackingReadBytes : kBackingWriteBytes, part.length());
    const bool is_miss = is_read && serves_clients_ && urgency != Urgency::kBackground;
    const Budget::Sent sent = budget_->begin(way, part.length(), is_miss);
    const Status status = or_out_of_memory([&] { return send(part); });
    const bool is_busy =
        runtime_.now() - sent.began > kLongEnoughForAPause && health().state == BackingState::kBusy;
    const Duration took = budget_->end(sent, static_cast<bool>(status), is_busy);
    if (!is_read) note_unflushed(part);  // One that failed may have stored a part.
    TRY(counted(status));
    if (model != nullptr) model->record(part.length(), took);
  }
  return {};
}

Status BackingLink::read_blocks(ByteRange bytes, Bytes data, Urgency urgency, BackingModel* model) {
  return transfer(Way::kRead, bytes, urgency, model, [&](ByteRange part) {
    return backing_->read(part.begin, slice(data, bytes, part), urgency);
  });
}

Status BackingLink::write_blocks(ByteRange bytes, ConstBytes data, Urgency urgency) {
  return transfer(Way::kWrite, bytes, urgency, &write_model_, [&](ByteRange part) {
    return backing_->write(part.begin, slice(data, bytes, part), urgency);
  });
}

Status BackingLink::read(SectorRange range, Bytes data, Urgency urgency) {
  return read(range, data, urgency, &read_model_);
}

Status BackingLink::inspect(SectorRange range, Bytes data) {
  counters_.add(VolumeCounter::kIdentityReads);
  return read(range, data, Urgency::kBackground, nullptr);
}

Status BackingLink::read(SectorRange range, Bytes data, Urgency urgency, BackingModel* model) {
  if (is_offline_) return offline_error();
  const ByteRange bytes = bytes_of(range);
  fill_zero(data.subspan(bytes.length().value));
  const ByteRange blocks = whole_blocks(bytes);
  if (blocks == bytes) return read_blocks(bytes, data, urgency, model);
  const AlignedBuffer memory(blocks.length());
  const Bytes buffer = memory.bytes();
  TRY(read_blocks(blocks, buffer, urgency, model));
  copy_bytes(data, slice(buffer, blocks, bytes));
  return {};
}

Status BackingLink::write(SectorRange range, ConstBytes data, Urgency urgency, SectorRange fresh) {
  const ByteRange bytes = bytes_of(range);
  return change({BackingChange::Kind::kWrite, range, data, range.intersect(fresh)}, urgency,
                [&] { return write_bytes(bytes, data.first(bytes.length().value), urgency); });
}

Status BackingLink::rewrite(SectorRange range, ConstBytes data, SectorRange fresh,
                            const std::function<bool()>& is_current) {
  const ByteRange bytes = bytes_of(range);
  return change({BackingChange::Kind::kWrite, range, data, range.intersect(fresh)},
                Urgency::kBackground, [&]() -> Status {
                  const RangeLocks::Claim rewriting = rewrites_.lock(range);
                  if (!is_current()) return Error{EIO, "a flush of the backing failed"};
                  return pad_and_write(bytes, data.first(bytes.length().value),
                                       Urgency::kBackground);
                });
}

Status BackingLink::write_bytes(ByteRange bytes, ConstBytes data, Urgency urgency) {
  if (bytes.empty()) return {};
  if (whole_blocks(bytes) == bytes) return write_blocks(bytes, data, urgency);
  const RangeLocks::Claim rewriting = rewrites_.lock(sectors_covering(bytes));
  return pad_and_write(bytes, data, urgency);
}

Status BackingLink::pad_and_write(ByteRange bytes, ConstBytes data, Urgency urgency) {
  const ByteRange blocks = whole_blocks(bytes);
  if (blocks == bytes) return write_blocks(bytes, data, urgency);

  const AlignedBuffer memory(blocks.length());
  const Bytes buffer = memory.bytes();
  const ByteRange head = blocks.first(minimum_block_);
  const ByteRange tail = whole_blocks({bytes.end - 1_B, bytes.end});
  const bool needs_head = !bytes.contains(head);
  if (needs_head) TRY(read_blocks(head, slice(buffer, blocks, head), urgency, &read_model_));
  if (!bytes.contains(tail) && tail != head) {
    TRY(read_blocks(tail, slice(buffer, blocks, tail), urgency, &read_model_));
  }
  copy_bytes(slice(buffer, blocks, bytes), data);
  return write_blocks(blocks, buffer, urgency);
}

Status BackingLink::zero(SectorRange range, ZeroFlags flags, Urgency urgency) {
  return change({BackingChange::Kind::kZero, range, {}, range}, urgency,
                [&] { return zero_bytes(bytes_of(range), flags, urgency); });
}

Status BackingLink::zero_bytes(ByteRange bytes, ZeroFlags flags, Urgency urgency) {
  ByteRange blocks = blocks_within(bytes);
  if (blocks.empty()) blocks = {bytes.end, bytes.end};
  // First, since a fast zero that is refused must have changed nothing.
  const ByteCount longest = flags.fast ? kLongestCommand : info().longest_zero;
  for (ByteRange rest = blocks; !rest.empty(); rest.begin = rest.first(longest).end) {
    counters_.add(VolumeCounter::kBackingWrites);
    const Status zeroed = counted(backing_->zero(rest.first(longest), flags, urgency));
    const bool takes_writes = !zeroed && zeroed.error().code == ENOTSUP && !flags.fast;
    TRY(takes_writes ? write_zeroes(rest.first(longest), urgency) : zeroed);
    flags.fast = false;
  }
  for (const ByteRange edge : {ByteRange{bytes.begin, blocks.begin}, {blocks.end, bytes.end}}) {
    TRY(write_bytes(edge, ByteVector(edge.length().value), urgency));
  }
  return {};
}

Status BackingLink::write_zeroes(ByteRange bytes, Urgency urgency) {
  const ByteCount step = std::min(std::max(kZeroBuffer, preferred_block_), maximum_block_);
  const AlignedBuffer zeroes = AlignedBuffer::zeroes(std::min(step, bytes.length()));
  while (!bytes.empty()) {
    const ByteRange part = bytes.first(step - (bytes.begin + block_phase_) % step);
    TRY(write_blocks(part, slice(zeroes.bytes(), 0_B, part.length()), urgency));
    bytes.begin = part.end;
  }
  return {};
}

SectorRange BackingLink::trimmable(SectorRange range) const {
  const ByteRange blocks = blocks_within(bytes_of(range));
  return blocks.empty() ? SectorRange() : sectors_within(blocks);
}

Status BackingLink::trim(SectorRange range, Urgency urgency) {
  return change({BackingChange::Kind::kTrim, range}, urgency, [&]() -> Status {
    for (ByteRange rest = bytes_of(range); !rest.empty();
         rest.begin = rest.first(kLongestCommand).end) {
      TRY(counted(backing_->trim(rest.first(kLongestCommand), urgency)));
    }
    return {};
  });
}

Status BackingLink::flush() {
  if (is_offline_) return offline_error();
  counters_.add(VolumeCounter::kBackingFlushes);
  if (observer_ != nullptr) observer_->before_flush();
  Status status = counted(or_out_of_memory([&] {
    Lock lock(unflushed_mutex_);
    flushing_.add(written_);
    written_ = {};
    bound_unflushed(flushing_);
    lock.unlock();
    Status flushed = backing_->flush();
    lock.lock();
    if (flushed) flushing_ = {};
    return flushed;
  }));
  if (observer_ != nullptr) observer_->after_flush(static_cast<bool>(status));
  return status;
}

void BackingLink::note_unflushed(ByteRange bytes) {
  const Lock lock(unflushed_mutex_);
  written_.add(sectors_covering(bytes));
  bound_unflushed(written_);
}

RangeSet BackingLink::unflushed_within(ByteRange bytes) {
  RangeSet unflushed;
  if (!runtime_.upholds(Rule::kDistrustUnflushedHoles)) return unflushed;
  const Lock lock(unflushed_mutex_);
  for (const RangeSet* ranges : {&written_, &flushing_}) {
    for (const SectorRange range : ranges->within(sectors_covering(bytes))) unflushed.add(range);
  }
  return unflushed;
}

Result<std::vector<Allocation>> BackingLink::block_status(StatusQuery query, Urgency urgency,
                                                          bool is_a_hint) {
  const ByteRange range = query.range;
  std::vector<Allocation> runs;
  if (info().can_report_holes) {
    query.range = whole_blocks(range).first(kLongestCommand);
    // Before asking, since a flush may end between the backing's answer and its arrival.
    const RangeSet unflushed = is_a_hint ? RangeSet() : unflushed_within(query.range);
    auto answer = backing_->block_status(query, urgency);
    TRY(counted(answer.status()));
    for (Allocation run : *answer) {
      run.range = run.range.intersect(range);
      if (run.range.empty()) continue;
      for (const SectorRange sectors : unflushed.within(sectors_covering(run.range))) {
        const ByteRange written = bytes_of(sectors).intersect(run.range);
        if (run.range.begin < written.begin)
          runs.push_back({{run.range.begin, written.begin}, run.hole, run.zero});
        runs.push_back({written});
        run.range.begin = written.end;
      }
      if (!run.range.empty()) runs.push_back(run);
    }
  }
  if (runs.empty()) {
    runs.push_back(
        {info().can_report_holes ? whole_blocks(range.first(1_B)).intersect(range) : range});
  }
  return runs;
}

}  // namespace bcache
