#include "engine/journal/stage.h"

#include <fmt/core.h>

#include <map>

#include "engine/base/checksum.h"

namespace bcache {

// In the host's byte order. The two logs follow it, and then the slots.
struct Stage::Head {
  struct Mark {
    uint32_t checksum;
    uint32_t length : 31;
    uint32_t is_closed : 1;
  };
  struct Log {
    uint64_t sequence;
    alignas(uint64_t) Mark mark;
  };
  struct Slot {
    uint64_t checksum;  // Of `start`; 0 while the slot is free.
    std::array<Pointer, kMaxDevices> start;
    uint32_t begin;  // Of the pending sectors.
    uint32_t end;

    uint64_t expected(uint64_t seed) const {
      return crc64(seed, {reinterpret_cast<const uint8_t*>(start.data()), sizeof start}) | 1;
    }
  };

  uint64_t seed;
  uint64_t merged_into;  // The entry that a later run has made of the logs; 0 for none.
  std::array<Log, 2> logs;
  std::array<Slot, kSlots> slots;
  OwedByVolume owed;
};

namespace {

constexpr ByteCount kStageHeadSize = 8_KiB;

ByteCount log_size(const Geometry& geometry) {
  return std::min(512_KiB, (geometry.journal_size / 8).round_up(kBufferAlignment));
}

ByteRange log_place(const Geometry& geometry, uint64_t sequence) {
  return ByteRange::at(kStageHeadSize + log_size(geometry) * (sequence % 2), log_size(geometry));
}

ByteRange slot_place(const Geometry& geometry, size_t slot) {
  return ByteRange::at(log_place(geometry, 1).end + segment_size(geometry) * slot,
                       segment_size(geometry));
}

// After all that was stored before it, and before all that follows.
template <typename T>
void publish(T& field, T value) {
  std::atomic_ref(field).store(value, std::memory_order_release);
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

// As one entry would have them: each bucket's and volume's last state only, at the end.
std::optional<Staged> condense(ConstBytes logged, const Geometry& geometry) {
  Staged staged;
  std::map<std::pair<size_t, uint32_t>, JournalRecord> states;
  Decoder in(logged);
  while (!in.rest().empty()) {
    const JournalRecord record = decode_record(in, geometry);
    if (const auto* update = std::get_if<BucketUpdate>(&record)) {
      states[{record.index(), update->bucket.value}] = record;
    } else if (const auto* count = std::get_if<DirtyCount>(&record)) {
      states[{record.index(), count->volume.value}] = record;
    } else if (const auto* run = std::get_if<DataRun>(&record)) {
      const auto is_same = [&](const DataRun& other) {
        return other.pointers[0] == run->pointers[0];
      };
      if (in.ok() && std::ranges::none_of(staged.unbuffered, is_same))
        staged.unbuffered.push_back(*run);
    } else {
      staged.records.push_back(record);
    }
  }
  for (const auto& [key, state] : states) staged.records.push_back(state);
  return in.ok() ? std::optional(std::move(staged)) : std::nullopt;
}

}  // namespace

std::optional<Staged> Staged::read(ConstBytes stage, const Superblock& superblock,
                                   uint64_t sequence) {
  static_assert(sizeof(Stage::Head) <= kStageHeadSize.value);
  const Geometry& geometry = superblock.geometry;
  const ByteRange whole{0_B, size_of(stage)};
  const uint64_t seed = superblock.journal_seed();
  if (whole.end < kStageHeadSize) return std::nullopt;
  const auto head = *reinterpret_cast<const Stage::Head*>(stage.data());
  if (head.seed != seed) return std::nullopt;

  if (head.merged_into != 0 && head.merged_into < sequence) return Staged{.owed = head.owed};

  ByteVector logged;
  for (bool follows = true; follows; ++sequence) {
    const auto [found, mark] = head.logs[sequence % 2];
    if (found != sequence || (mark.length == 0 && mark.is_closed == 0)) break;
    const ByteRange place = log_place(geometry, sequence).first(ByteCount(mark.length));
    if (!whole.contains(place) ||
        crc32c(static_cast<uint32_t>(seed + sequence), slice(stage, whole, place)) != mark.checksum)
      return std::nullopt;
    Encoder(logged).bytes(slice(stage, whole, place));
    follows = mark.is_closed != 0;
  }
  const auto is_left_over = [&](const auto& log) {
    return log.sequence >= sequence && log.mark.length != 0;
  };
  std::optional<Staged> staged = condense(logged, geometry);
  if (!staged || std::ranges::any_of(head.logs, is_left_over)) return std::nullopt;

  staged->owed = head.owed;
  for (size_t index = 0; index < Stage::kSlots && !logged.empty(); ++index) {
    const Stage::Head::Slot& slot = head.slots[index];
    if (slot.checksum == 0 || slot.begin >= slot.end) continue;
    const ByteRange all = slot_place(geometry, index);
    const ByteRange pending =
        ByteRange{to_bytes(Sector(slot.begin)), to_bytes(Sector(slot.end))}.widen_to(
            geometry.block_size);
    if (slot.checksum != slot.expected(seed) || !whole.contains(all) || pending.end > all.length())
      return std::nullopt;
    // A closed entry lists its buffered runs too.
    const Pointer first = slot.start[0].advanced(to_sectors(pending.begin));
    std::erase_if(staged->unbuffered, [&](const DataRun& run) { return run.pointers[0] == first; });
    for (const Pointer& start : slot.start) {
      if (start == Pointer()) continue;
      staged->data.push_back({start.advanced(to_sectors(pending.begin)),
                              slice(stage, all.begin + pending.begin, pending.length())});
    }
  }
  return staged;
}

void Staged::note_merging(Bytes stage, uint64_t sequence) {
  publish(reinterpret_cast<Stage::Head*>(stage.data())->merged_into, sequence);
}

std::string Stage::name_for(const Superblock& superblock, RunId run) {
  return fmt::format("{}-{:08x}", superblock.uuid.to_string(), run);
}

ByteCount Stage::capacity() const { return slot_place(env_.geometry, kSlots).begin; }

void Stage::move_to(const Lock& lock, Result<std::unique_ptr<SharedMemory>> memory, uint64_t seed) {
  head_ = nullptr;
  is_kept_ = false;
  if (!memory) return complain(memory.error());
  memory_ = std::move(*memory);
  if (!grow(kStageHeadSize)) return memory_->remove();
  head_ = new (memory_->bytes().data()) Head{.seed = seed_ = seed, .owed = owed_};
  if (has_losses(lock)) keep(lock);
}

void Stage::keep(const Lock& /*lock*/) {
  if (exists() && !std::exchange(is_kept_, true)) memory_->keep();
}

void Stage::leave(const Lock& lock) {
  is_enabled_ = false;
  if (exists()) has_losses(lock) ? memory_->resize(kStageHeadSize).ignore() : memory_->remove();
}

bool Stage::grow(ByteCount size) {
  const Status grown = size <= size_of(memory_->bytes()) ? Status() : memory_->resize(size);
  if (!grown) complain(grown.error());
  return static_cast<bool>(grown);
}

void Stage::complain(const Error& error) {
  if (std::exchange(has_complained_, true)) return;
  env_.runtime.log(
      Severity::kNotice,
      error.message +
          ". So that a kill loses nothing, writes in writeback mode are flushed one "
          "by one, which is slower; it needs a writable /dev/shm with 32 MiB for each cache");
}

Stage::Buffer Stage::take(const Lock& /*lock*/, const Copies<Pointer>& start) {
  if (free_slots_.empty() && is_enabled_ && slots_ < kSlots &&
      grow(slot_place(env_.geometry, slots_).end)) {
    free_slots_.push_back(slots_++);
  }
  if (free_slots_.empty()) {
    AlignedBuffer own(segment_size(env_.geometry));
    ++private_buffers_;
    return {own.bytes(), kSlots, std::move(own)};
  }
  const size_t index = free_slots_.back();
  free_slots_.pop_back();
  Head::Slot& slot = head_->slots[index] = {};
  std::ranges::copy(start, slot.start.begin());
  publish(slot.checksum, slot.expected(seed_));
  const ByteRange place = slot_place(env_.geometry, index);
  return {slice(memory_->bytes(), place.begin, place.length()), index};
}

void Stage::note_pending(const Lock& /*lock*/, const Buffer& buffer, SectorRange pending) {
  if (buffer.slot == kSlots) return;
  publish(head_->slots[buffer.slot].begin, static_cast<uint32_t>(pending.begin.value));
  publish(head_->slots[buffer.slot].end, static_cast<uint32_t>(pending.end.value));
}

void Stage::give_back(const Lock& /*lock*/, Buffer buffer) {
  if (buffer.slot == kSlots) return void(--private_buffers_);
  publish<uint64_t>(head_->slots[buffer.slot].checksum, 0);
  free_slots_.push_back(buffer.slot);
}

bool Stage::log(const Lock& /*lock*/, uint64_t sequence, ConstBytes records, ConstBytes states,
                bool is_closed) {
  if (!is_enabled_) return false;
  Log& log = logs_[sequence % 2];
  Head::Log& shown = head_->logs[sequence % 2];
  if (log.sequence != sequence) {
    log = {sequence, static_cast<uint32_t>(seed_ + sequence)};
    publish(shown.mark, {});
    publish(shown.sequence, sequence);
  }
  if (log.is_closed) return true;

  const ByteRange place = log_place(env_.geometry, sequence);
  const ConstBytes fresh = records.subspan(log.records);
  const size_t length = fresh.size() + states.size();
  // A closed entry's records end with every state.
  if ((log.lacks_states && !is_closed) || private_buffers_ != 0 ||
      log.length + length > place.length().value || !grow(place.end)) {
    log.lacks_states = true;
    return false;
  }
  const Bytes added = memory_->bytes().subspan(place.begin.value + log.length, length);
  copy_bytes(added, fresh);
  copy_bytes(added.subspan(fresh.size()), states);
  log = {sequence, crc32c(log.checksum, added), log.length + length, records.size(), is_closed};
  publish(shown.mark, {log.checksum, static_cast<uint32_t>(log.length) & INT32_MAX, is_closed});
  return true;
}

void Stage::set_owed(const Lock& lock, VolumeId volume, Owed what, bool is_owed) {
  if (owes(lock, volume, what) == is_owed) return;
  owed_[volume.value] ^= static_cast<uint8_t>(what);
  if (is_owed && what == Owed::kNewsOfLoss) keep(lock);
  if (exists()) publish(head_->owed[volume.value], owed_[volume.value]);
}

bool Stage::has_losses(const Lock& /*lock*/) const {
  return std::ranges::any_of(
      owed_, [](uint8_t owed) { return (owed & static_cast<uint8_t>(Owed::kNewsOfLoss)) != 0; });
}

}  // namespace bcache
