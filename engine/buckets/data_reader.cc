#include "engine/buckets/data_reader.h"

#include "engine/base/checksum.h"
#include "engine/base/stack_arena.h"

namespace bcache {
namespace {

// Each stream needs two.
uint64_t most_loans(ByteCount spare) {
  return std::min<uint64_t>(spare / 4 / (DataReader::kLoanSize * 2), 8) * 2;
}

}  // namespace

DataReader::Loan DataReader::borrow_memory() {
  Loan loan(this, [](DataReader* reader) { --reader->loans_; });
  if (++loans_ > most_loans(spare_memory_())) loan.reset();
  return loan;
}

ByteCount DataReader::hot_limit() const {
  const ByteCount spare = spare_memory_();
  return spare - kLoanSize * most_loans(spare);
}

void DataReader::read(std::span<ExtentRead> reads, bool keep_hot, Era era) {
  StackArena arena;
  std::pmr::vector<Transfer> transfers(&arena);
  for (ExtentRead& read : reads) {
    const Extent& extent = *read.extent;
    read.outcome = ReadOutcome::kRead;
    if (extent.reads_zero()) {
      fill_zero(read.out);
    } else if (extent.pointers.empty()) {
      read.outcome = ReadOutcome::kUnreadable;
    } else if (hot_.read(extent, read.out)) {
      env_.statistics.counters.add(CacheCounter::kMemoryHitBytes, size_of(read.out));
    } else {
      const size_t copy = extent.pointers.size() == 1 ? 0 : turn_++ % extent.pointers.size();
      transfers.push_back(plan(read, extent.pointers[copy]));
    }
  }
  if (transfers.empty()) return;
  run(transfers, keep_hot, era);

  for (const Transfer& first : transfers) {
    ExtentRead& read = *first.read;
    for (const Pointer& other : read.extent->pointers) {
      if (read.succeeded() || other == first.pointer) continue;
      const bool first_is_bad = read.outcome == ReadOutcome::kUnreadable;
      Transfer second = plan(read, other);
      run({&second, 1}, false, era);
      if (read.succeeded() && first_is_bad) read.outcome = ReadOutcome::kReadFromSecondCopy;
      // The first may have been good, and be somewhere else by now.
      if (!read.succeeded() && !first_is_bad) read.outcome = ReadOutcome::kReclaimed;
    }
    // The copies may be bad in different places.
    if (read.outcome == ReadOutcome::kUnreadable && read.extent->pointers.size() > 1 &&
        read.extent->chunks() > 1) {
      read_by_chunk(read);
      if (era.admissions != devices_.admissions()) read.outcome = ReadOutcome::kReclaimed;
    }
  }
}

void DataReader::read_by_chunk(ExtentRead& whole) {
  whole.outcome = ReadOutcome::kReadFromSecondCopy;
  for (const Extent& chunk : whole.extent->split_into_chunks()) {
    ExtentRead part{&chunk, slice(whole.out, whole.extent->range, chunk.range)};
    read({&part, 1}, false);
    if (part.succeeded()) continue;
    whole.outcome = part.outcome;
    return;
  }
}

DataReader::Transfer DataReader::plan(ExtentRead& read, const Pointer& pointer) const {
  const ByteRange stored =
      ByteRange::at(pointer.offset(env_.geometry), to_bytes(Sector(read.extent->stored)));
  const ByteRange on_device = stored.widen_to(devices_.alignment());
  const bool is_in_place =
      read.is_in_aligned_buffer && on_device.length() == size_of(read.out) &&
      reinterpret_cast<uintptr_t>(read.out.data()) % devices_.alignment().value == 0;
  return {&read, pointer, on_device, is_in_place ? read.out : Bytes()};
}

void DataReader::run(std::span<Transfer> transfers, bool keep_hot, Era era) {
  ByteCount total;
  for (const Transfer& transfer : transfers)
    total += transfer.on_device.length() - size_of(transfer.buffer);
  // Most reads are small, and are spared the allocator.
  alignas(kBufferAlignment.value) std::array<uint8_t, (8_KiB).value>
      small;  // NOLINT(*-member-init)
  const AlignedBuffer large = total > size_of(small) ? AlignedBuffer(total) : AlignedBuffer();
  Bytes unused = large.size() ? large.bytes() : Bytes(small);

  for (Transfer& transfer : transfers) {
    const ByteCount lead = transfer.pointer.offset(env_.geometry) - transfer.on_device.begin;
    if (transfer.buffer.empty()) {
      transfer.buffer = unused.first(transfer.on_device.length().value);
      unused = unused.subspan(transfer.buffer.size());
    }
    transfer.stored = slice(transfer.buffer, lead, to_bytes(Sector(transfer.read->extent->stored)));
    transfer.unbuffered = size_of(transfer.buffer);
    transfer.read->outcome = ReadOutcome::kRead;
  }
  if (era.sighting.may_be_buffered || era.sighting.evictions != table_.evictions())
    take_buffered(transfers);
  read_devices(transfers);
  note_reclaimed(transfers, era);

  for (const Transfer& transfer : transfers) {
    ExtentRead& read = *transfer.read;
    if (!read.succeeded()) continue;
    // Copying first waits for both sides' memory at once, and leaves the checksums a warm source.
    const Bytes wanted =
        slice(transfer.stored, to_bytes(Sector(read.extent->skip)), size_of(read.out));
    if (wanted.data() != read.out.data()) copy_bytes(read.out, wanted);
    if (const auto bad = first_bad_chunk(transfer)) {
      const bool may_be_reused = era.laps != table_.laps();
      read.outcome = may_be_reused ? ReadOutcome::kReclaimed : ReadOutcome::kUnreadable;
      if (may_be_reused) continue;
      devices_.report_corruption(
          transfer.pointer.bucket.device(),
          transfer.pointer.advanced(Extent::kChunk * *bad).offset(env_.geometry),
          {kDamaged, "data fails its checksum"});
      continue;
    }
    if (keep_hot) hot_.remember(*read.extent, transfer.stored, hot_limit());
  }
}

// Copies what is still in memory, and leaves out what is stale already.
void DataReader::take_buffered(std::span<Transfer> transfers) {
  const Lock lock(env_.metadata);
  for (Transfer& transfer : transfers) {
    const bool is_live = table_.is_live(transfer.pointer);
    if (!is_live) transfer.read->outcome = ReadOutcome::kReclaimed;
    const Sector missing =
        is_live ? writer_.copy_buffered(lock, transfer.pointer, transfer.stored) : Sector();
    const ByteCount lead = transfer.pointer.offset(env_.geometry) - transfer.on_device.begin;
    transfer.unbuffered =
        std::min(missing ? (lead + to_bytes(missing)).round_up(devices_.alignment()) : 0_B,
                 transfer.unbuffered);
  }
}

void DataReader::note_reclaimed(std::span<Transfer> transfers, Era era) {
  const bool is_undisturbed =
      !era.sighting.may_be_buffered && era.sighting.evictions == table_.evictions() &&
      era.admissions == devices_.admissions() &&
      std::ranges::all_of(transfers, [](const Transfer& each) { return each.read->succeeded(); });
  if (is_undisturbed) return;
  const Lock lock(env_.metadata);
  for (const Transfer& transfer : transfers) {
    if (!table_.is_live(transfer.pointer) || era.admissions != devices_.admissions())
      transfer.read->outcome = ReadOutcome::kReclaimed;
  }
}

void DataReader::read_devices(std::span<Transfer> transfers) {
  for (size_t device = 0; device < kMaxDevices; ++device) {
    const auto is_due = [&](const Transfer& transfer) {
      return transfer.unbuffered && transfer.pointer.bucket.device() == device;
    };
    StackArena arena;
    std::pmr::vector<DeviceRead> batch(&arena);
    size_t due = 0;
    for (const Transfer& transfer : transfers) {
      if (!is_due(transfer)) continue;
      ++due;
      const Bytes data = transfer.buffer.first(transfer.unbuffered.value);
      DeviceRead* last = batch.empty() ? nullptr : &batch.back();
      if (last != nullptr && last->offset + size_of(last->data) == transfer.on_device.begin &&
          last->data.data() + last->data.size() == data.data()) {
        last->data = {last->data.data(), last->data.size() + data.size()};
      } else {
        batch.push_back({transfer.on_device.begin, data});
      }
    }
    if (batch.empty() || devices_.read(device, batch)) continue;
    for (const Transfer& transfer : transfers) {
      if (!is_due(transfer)) continue;
      if (due == 1 || !devices_.read_at(device, transfer.on_device.begin,
                                        transfer.buffer.first(transfer.unbuffered.value))) {
        transfer.read->outcome = ReadOutcome::kUnreadable;
      }
    }
  }
}

std::optional<size_t> DataReader::first_bad_chunk(const Transfer& transfer) const {
  ConstBytes rest = transfer.stored;
  for (size_t chunk = 0; !rest.empty(); ++chunk) {
    const size_t length = std::min<size_t>(rest.size(), to_bytes(Extent::kChunk).value);
    if (crc32c(env_.data_seed(), rest.first(length)) != transfer.read->extent->checksums[chunk]) {
      return chunk;
    }
    rest = rest.subspan(length);
  }
  return std::nullopt;
}

}  // namespace bcache
