#include "engine/buckets/data_writer.h"

#include "engine/base/checksum.h"

namespace bcache {
namespace {

constexpr size_t kMostOpenPerKind = 4;
// The rest of the stage is for open segments, and those that are closed for other reasons.
constexpr size_t kMostClosed = Stage::kSlots * 2 / 3;
constexpr ByteCount kWorthWritingAhead = 1_MiB;
// So many times the backlog may be unbuffered. A start after a crash reads it all.
constexpr uint64_t kUnbufferedBacklogs = 8;
// A segment is primed if its first commit fills no more than one of so many parts.
constexpr uint64_t kCommitsWorthPriming = 8;

BucketUse use_for(DataKind kind) {
  switch (kind) {
    case DataKind::kClean:
    case DataKind::kFilled:
      return BucketUse::kClean;
    case DataKind::kCarried:
      return BucketUse::kCarried;
    case DataKind::kPinned:
      return BucketUse::kPinned;
    case DataKind::kDirty:
    case DataKind::kMovedDirty:
      return BucketUse::kDirty;
    case DataKind::kThin:
    case DataKind::kSnapshot:
      break;
  }
  return BucketUse::kThin;
}

bool is_only_copy(DataKind kind) { return use_for(kind) >= BucketUse::kDirty; }

Copies<Pointer> advanced(Copies<Pointer> pointers, Sector by) {
  for (Pointer& pointer : pointers) pointer = pointer.advanced(by);
  return pointers;
}

}  // namespace

StoredData::~StoredData() {
  for (const Extent& extent : extents_) table_.release(lock_, extent.pointers);
}

void StoredData::add(const Extent& extent) {
  extents_.push_back(extent);
  table_.hold(lock_, extent.pointers);
}

// NOLINTNEXTLINE(*-member-init): only the checksums of its chunks are read.
ChecksummedData::ChecksummedData(uint32_t seed, SectorRange data_range, ConstBytes data)
    : range(data_range), bytes(data) {
  INVARIANT(size_of(bytes) == to_bytes(range.length()) &&
            range.length() <= Extent::kChunk * checksums.size());
  auto* checksum = checksums.begin();
  for (SectorRange rest = range; !rest.empty(); rest.begin = rest.first(Extent::kChunk).end)
    *checksum++ = crc32c(seed, slice(bytes, range, rest.first(Extent::kChunk)));
}

DataWriter::DataWriter(Environment& env, CacheDevices& devices, Journal& journal,
                       BucketTable& table, Allocator& allocator)
    : env_(env),
      devices_(devices),
      journal_(journal),
      table_(table),
      allocator_(allocator),
      segment_size_(to_sectors(bcache::segment_size(env.geometry))) {
  journal.join(*this);
}

// For segments that are closed and wait for their commit.
ByteCount DataWriter::backlog_limit() const {
  return std::clamp(env_.settings.memory.get() / 16, to_bytes(segment_size_) * 4,
                    to_bytes(segment_size_) * kMostClosed);
}

ByteCount DataWriter::memory_limit() const {
  return backlog_limit() + to_bytes(segment_size_) * kMostOpenPerKind;
}

Status DataWriter::make_room(Lock& lock) {
  for (;;) {
    TRY(journal_.wait_for_room(lock));
    const ByteCount size = to_bytes(segment_size_);
    const bool needs_flush = size * unbuffered_.size() >= backlog_limit() * kUnbufferedBacklogs;
    if (!needs_flush && size * (segments_.size() - open_.size()) < backlog_limit()) return {};
    if (!needs_flush && std::ranges::any_of(segments_, &Segment::is_being_written)) {
      segment_settled_.wait(lock);
    } else {
      TRY(journal_.commit(lock));
    }
  }
}

Status DataWriter::store(Lock& lock, const Placement& placement, const ChecksummedData& data,
                         StoredData& stored) noexcept {
  bool may_open = true;
  for (SectorRange rest = data.range; !rest.empty();) {
    TRY(make_room(lock));
    const auto open = pick(lock, placement, rest.begin, may_open);
    if (open == open_.end()) {
      if (!may_open) return Error{ENOSPC, "the cache is full"};
      Status opened = open_bucket(lock, placement, rest.begin);
      if (!opened && opened.error().code != ENOSPC) return opened;
      may_open = static_cast<bool>(opened);
      continue;
    }

    // Only a write's last chunk may be short.
    Segment& segment = *open->segment;
    const Sector position = segment.filled;
    const Sector room = segment_size_ - position;
    const SectorRange part =
        rest.length() <= room ? rest : rest.first(room.round_down(Extent::kChunk));
    for (SectorRange left = part; !left.empty(); left.begin = left.first(Extent::kLongestData).end)
      stored.add(reserve(lock, segment, data, left.first(Extent::kLongestData)));
    rest.begin = part.end;
    segment.has_small_writes |= !placement.is_large;
    open->client = placement.client;
    open->last_end = part.end;
    open->last_used = ++uses_;
    if (part.empty() || part.length() == room) advance(lock, open);
    if (!part.empty()) copy_in(lock, segment, position, slice(data.bytes, data.range, part));
  }
  return {};
}

Extent DataWriter::reserve(const Lock& lock, Segment& segment, const ChecksummedData& data,
                           SectorRange part) {
  Extent extent{.range = part,
                .kind = ExtentKind::kData,
                .stored = static_cast<uint16_t>(part.length().value),
                .pointers = advanced(segment.start, segment.filled)};
  std::copy_n(&data.checksums[(part.begin - data.range.begin) / Extent::kChunk], extent.chunks(),
              extent.checksums.begin());

  if (segment.filled == segment.committing) {
    journal_.expect(lock, kSmallRecordCost);
    segment.checksum = env_.data_seed();
  }
  for (size_t chunk = 0; chunk < extent.chunks(); ++chunk) {
    const Sector length = std::min(Extent::kChunk, part.length() - Extent::kChunk * chunk);
    segment.checksum =
        crc32c_join(env_.data_seed(), segment.checksum, extent.checksums[chunk], length);
  }
  segment.filled += part.length();
  journal_.stage().note_pending(lock, segment.buffer, {segment.durable, segment.filled});
  return extent;
}

void DataWriter::copy_in(Lock& lock, Segment& segment, Sector position, ConstBytes bytes) {
  const Bytes place = slice(segment.buffer.bytes, to_bytes(position), size_of(bytes));
  ++segment.open_copies;
  {
    const Unlocked unlocked(lock);
    copy_bytes(place, bytes);
  }
  if (position >= segment.committing) {
    --segment.open_copies;
  } else if (--segment.committing_copies == 0) {
    segment_settled_.notify_all();
  }
}

// No block of data is ever written twice, so the rest of the last one is given up.
void DataWriter::pad(Segment& segment) const {
  const Sector end = segment.filled.round_up(to_sectors(env_.geometry.block_size));
  const Bytes padding =
      slice(segment.buffer.bytes, to_bytes(segment.filled), to_bytes(end - segment.filled));
  fill_zero(padding);
  segment.checksum = crc32c(segment.checksum, padding);
  segment.filled = end;
}

bool DataWriter::may_go_ahead(const Segment& segment) const {
  const bool is_in_a_commit =
      segment.durable != segment.committing && env_.runtime.upholds(Rule::kOneWriterPerSegment);
  return segment.closed && segment.filled != segment.committing && segment.open_copies == 0 &&
         !segment.is_being_written && segment.ahead.empty() && !is_in_a_commit;
}

void DataWriter::write_ahead(Lock& lock) noexcept {
  if (to_bytes(segment_size_) * closed_unsent_ < std::min(kWorthWritingAhead, backlog_limit() / 4))
    return;
  std::vector<Segments::iterator> chosen;
  std::vector<MemberWrite> writes;
  for (auto segment = segments_.begin(); segment != segments_.end(); ++segment) {
    if (!may_go_ahead(*segment)) continue;
    chosen.push_back(segment);
    add_writes_of(*segment, {segment->committing, segment->filled}, writes);
    segment->is_being_written = true;
  }
  if (chosen.empty()) return;
  closed_unsent_ -= std::min(closed_unsent_, chosen.size());

  lock.unlock();
  const Status written = devices_.write_ahead(writes);
  lock.lock();
  auto next = writes.begin();
  for (const Segments::iterator segment : chosen) {
    const auto first = std::exchange(next, next + std::ssize(segment->start));
    segment->ahead.assign(first, next);
    segment->is_being_written = false;
    if (written && !segment->has_small_writes && segment->durable == segment->committing &&
        segment->filled != segment->committing) {
      unbuffer(lock, segment);
    }
  }
  segment_settled_.notify_all();
}

// Its bucket stays held. The stage must have the checksum before it gives up the data.
void DataWriter::unbuffer(const Lock& lock, Segments::iterator segment) {
  unbuffered_.push_back({open_run(*segment), segment->ahead});
  journal_.needs_staging(lock);
  if (!journal_.try_stage(lock)) {
    unbuffered_.pop_back();
    unbuffered_staged_ = std::min(unbuffered_staged_, unbuffered_.size());
    return;
  }
  for (MemberWrite& write : unbuffered_.back().writes) {
    write.unbuffered = {size_of(std::exchange(write.write.data, {})), env_.data_seed(),
                        segment->checksum};
  }
  journal_.stage().give_back(lock, std::move(segment->buffer));
  segments_.erase(segment);
  const ByteCount in_entry =
      to_bytes(segment_size_) * (unbuffered_.size() - unbuffered_committing_);
  if (in_entry >= backlog_limit() * kUnbufferedBacklogs / 2) journal_.hurry(lock);
}

DataRun DataWriter::open_run(const Segment& segment) {
  return {advanced(segment.start, segment.committing), segment.filled - segment.committing,
          segment.checksum};
}

size_t DataWriter::open_limit(const Lock& lock, DataKind kind) const {
  if (kind != DataKind::kClean && kind != DataKind::kDirty) return 1;
  constexpr uint64_t kBucketsPerOpenOne = 128;
  const uint64_t buckets = std::max(table_.census(lock, 0).total(), table_.census(lock, 1).total());
  return std::clamp<size_t>(buckets / kBucketsPerOpenOne, 1, kMostOpenPerKind);
}

DataWriter::OpenBuckets::iterator DataWriter::pick(const Lock& lock, const Placement& placement,
                                                   Sector start, bool may_open) {
  const size_t copies = is_only_copy(placement.kind) ? devices_.present_count() : 1;
  auto own = open_.end();
  auto oldest = open_.end();
  size_t count = 0;
  for (auto next = open_.begin(); next != open_.end();) {
    const auto open = next++;
    if (open->kind != placement.kind) continue;
    const Copies<Pointer>& pointers = open->segment->start;
    const auto is_live = [&](const Pointer& pointer) { return table_.is_live(pointer); };
    if (pointers.size() != copies || !std::all_of(pointers.begin(), pointers.end(), is_live)) {
      close(lock, open);  // A device has come or gone.
      continue;
    }
    if (open->last_end == start) return open;
    if (open->client == placement.client) own = open;
    if (oldest == open_.end() || open->last_used < oldest->last_used) oldest = open;
    ++count;
  }
  if (own != open_.end()) return own;
  return may_open && count < open_limit(lock, placement.kind) ? open_.end() : oldest;
}

Copies<size_t> DataWriter::devices_for(DataKind kind) {
  Copies<size_t> chosen;
  const size_t first = is_only_copy(kind) ? 0 : next_clean_device_++;
  for (size_t i = 0; i < kMaxDevices; ++i) {
    const size_t device = (first + i) % kMaxDevices;
    if (devices_.present(device) && (chosen.empty() || is_only_copy(kind)))
      chosen.push_back(device);
  }
  return chosen;
}

Status DataWriter::open_bucket(Lock& lock, const Placement& placement, Sector start) {
  const BucketUse use = use_for(placement.kind);
  // GC may go over the limit by what one pass moves, in order to get back under it.
  const uint64_t buckets = std::max(table_.census(lock, 0).total(), table_.census(lock, 1).total());
  const int64_t least_room =
      placement.reserve == Reserve::kGc       ? -static_cast<int64_t>(buckets / 16 + 1)
      : placement.kind == DataKind::kSnapshot ? 1 - Allocator::snapshot_margin(buckets)
                                              : 1;
  const auto has_room = [&] {
    return use < BucketUse::kPinned || allocator_.room_to_hold(lock) >= least_room;
  };
  Copies<Pointer> pointers;
  Status status;
  for (const size_t device : devices_for(placement.kind)) {
    if (!status || !has_room()) break;
    const Result<BucketId> bucket = allocator_.allocate(lock, device, placement.reserve);
    status = bucket.status();
    if (bucket) pointers.push_back({*bucket, table_.at(lock, *bucket).record.generation});
  }
  if (status && !has_room()) status = Error{ENOSPC, "the cache is full"};

  // Allocating may have waited, and another writer may have opened one meanwhile.
  if (!status || pointers.empty() || !journal_.has_room(lock) ||
      pick(lock, placement, start, true) != open_.end()) {
    for (const Pointer& pointer : pointers) allocator_.give_back(lock, pointer.bucket);
    return status;
  }
  for (const Pointer& pointer : pointers)
    table_.open(lock, pointer.bucket, use, placement.kind == DataKind::kFilled);
  open_.push_back(
      {placement.kind, placement.client, start, ++uses_, begin_segment(lock, pointers)});
  return {};
}

DataWriter::Segments::iterator DataWriter::begin_segment(const Lock& lock,
                                                         const Copies<Pointer>& start) {
  table_.hold(lock, start);
  return segments_.insert(segments_.end(), {start, journal_.stage().take(lock, start)});
}

// Moves on to the bucket's next segment, if it has one.
void DataWriter::advance(const Lock& lock, OpenBuckets::iterator open) {
  const Copies<Pointer>& start = open->segment->start;
  if (Sector(start[0].sector) + segment_size_ == env_.geometry.bucket_sectors()) {
    return close(lock, open);
  }
  const auto next = begin_segment(lock, advanced(start, segment_size_));
  close_segment(lock, *std::exchange(open->segment, next));
}

void DataWriter::close(const Lock& lock, OpenBuckets::iterator open) {
  Segment& segment = *open->segment;
  open_.erase(open);
  close_segment(lock, segment);
}

void DataWriter::close_segment(const Lock& lock, Segment& segment) {
  segment.closed = true;
  if (segment.durable == segment.filled) return release_durable_segments(lock);
  pad(segment);
  ++closed_unsent_;
  // The other half of the backlog takes the writes that come during the commit.
  if (segment.has_small_writes &&
      to_bytes(segment_size_) * ++closed_to_keep_ >= backlog_limit() / 2)
    journal_.hurry(lock);
}

void DataWriter::close_all(const Lock& lock) {
  while (!open_.empty()) close(lock, open_.begin());
}

Sector DataWriter::copy_buffered(const Lock& lock, const Pointer& pointer, Bytes out) const {
  const SectorRange wanted = SectorRange::at(Sector(pointer.sector), to_sectors(size_of(out)));
  Sector buffered_from = wanted.end;
  if (table_.at(lock, pointer.bucket).holds == 0) return wanted.length();
  for (const Segment& segment : segments_) {
    for (const Pointer& start : segment.start) {
      if (start.bucket != pointer.bucket) continue;
      const SectorRange held = SectorRange::at(Sector(start.sector), segment.filled);
      const SectorRange part = wanted.intersect(held);
      if (part.empty()) continue;
      copy_bytes(slice(out, wanted, part), slice(segment.buffer.bytes, held, part));
      buffered_from = std::min(buffered_from, part.begin);
    }
  }
  return buffered_from - wanted.begin;
}

void DataWriter::contribute(const Lock& /*lock*/, Encoder& records) {
  for (Segment& segment : segments_) {
    if (segment.filled == segment.committing) continue;
    pad(segment);
    encode_record(records, open_run(segment));
    segment.has_small_writes = false;
    segment.committing = segment.filled;
    segment.committing_copies += std::exchange(segment.open_copies, 0);
  }
  for (const Unbuffered& each : unbuffered_) encode_record(records, each.run);
  unbuffered_committing_ = unbuffered_staged_ = unbuffered_.size();
  closed_to_keep_ = closed_unsent_ = 0;
}

void DataWriter::contribute_to_stage(const Lock& /*lock*/, Encoder& records) {
  for (; unbuffered_staged_ < unbuffered_.size(); ++unbuffered_staged_)
    encode_record(records, unbuffered_[unbuffered_staged_].run);
}

void DataWriter::add_writes(Lock& lock, std::vector<MemberWrite>& writes) {
  const auto is_unsettled = [&](const Segment& segment) {
    return segment.durable != segment.committing &&
           ((segment.committing_copies != 0 && env_.runtime.upholds(Rule::kAwaitCopies)) ||
            (segment.is_being_written && env_.runtime.upholds(Rule::kAwaitWritesAhead)));
  };
  while (std::ranges::any_of(segments_, is_unsettled)) segment_settled_.wait(lock);

  for (const Unbuffered& each : std::span(unbuffered_).first(unbuffered_committing_))
    writes.insert(writes.end(), each.writes.begin(), each.writes.end());
  // Segments of this commit stay in the list, whatever happens while the lock is released.
  for (const Segment& segment : segments_) {
    if (segment.durable == segment.committing || segment.is_being_written) continue;
    writes.insert(writes.end(), segment.ahead.begin(), segment.ahead.end());
    if (!segment.ahead.empty()) continue;
    add_writes_of(segment, {segment.durable, segment.committing}, writes);
    if (!segment.closed && !segment.durable &&
        segment.committing * kCommitsWorthPriming <= segment_size_) {
      add_priming(lock, segment, writes);
    }
  }
}

void DataWriter::add_writes_of(const Segment& segment, SectorRange part,
                               std::vector<MemberWrite>& writes) const {
  const ConstBytes bytes = slice(segment.buffer.bytes, {Sector(0), segment_size_}, part);
  for (const Pointer& pointer : advanced(segment.start, part.begin)) {
    writes.push_back({pointer.bucket.device(),
                      {pointer.offset(env_.geometry), bytes},
                      DeviceCounter::kDataWritten});
  }
}

// In a new file, each commit into a segment would have the filesystem log that more of it is in
// use. So the first one fills the rest with zeroes.
void DataWriter::add_priming(Lock& lock, const Segment& segment, std::vector<MemberWrite>& writes) {
  const ByteCount length = to_bytes(segment_size_ - segment.committing);
  const Copies<Pointer> rest = advanced(segment.start, segment.committing);
  const Unlocked unlocked(lock);
  for (const Pointer& pointer : rest) {
    const ByteCount offset = pointer.offset(env_.geometry);
    if (!devices_.is_unwritten(pointer.bucket.device(), offset + length - kSectorSize)) continue;
    if (!zeroes_.size()) zeroes_ = AlignedBuffer::zeroes(to_bytes(segment_size_));
    writes.push_back({pointer.bucket.device(),
                      {offset, zeroes_.bytes().first(length.value)},
                      DeviceCounter::kPrimed});
  }
}

void DataWriter::committed(const Lock& lock) {
  for (Segment& segment : segments_) {
    segment.durable = segment.committing;
    journal_.stage().note_pending(lock, segment.buffer, {segment.durable, segment.filled});
  }
  release_durable_segments(lock);
  const size_t durable = std::exchange(unbuffered_committing_, 0);
  for (const Unbuffered& each : std::span(unbuffered_).first(durable))
    table_.release(lock, each.run.pointers);
  unbuffered_.erase(unbuffered_.begin(), unbuffered_.begin() + static_cast<ptrdiff_t>(durable));
  unbuffered_staged_ -= durable;
}

void DataWriter::release_durable_segments(const Lock& lock) {
  std::erase_if(segments_, [&](Segment& segment) {
    const bool is_in_use = segment.is_being_written || segment.committing_copies != 0;
    if (!segment.closed || segment.durable != segment.filled || is_in_use) return false;
    table_.release(lock, segment.start);
    journal_.stage().give_back(lock, std::move(segment.buffer));
    return true;
  });
}

}  // namespace bcache
