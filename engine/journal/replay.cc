#include "engine/journal/replay.h"

#include <fmt/core.h>

#include "engine/base/checksum.h"

namespace bcache {
namespace {

// Far above what the write buffers hold, and what may be unbuffered.
constexpr ByteCount kLargestCommit = 256_MiB;

struct StoredEntry {
  AlignedBuffer bytes;
  JournalEntry entry;

  JournalCursor next() const { return {entry.at.sequence + 1, entry.at.position + bytes.size()}; }
};

// One device's ring, read through a window.
class Ring {
 public:
  Ring(const Geometry& geometry, CacheDevices& devices, size_t device)
      : geometry_(geometry), devices_(devices), device_(device) {}

  std::optional<StoredEntry> entry_at(ByteCount position, ByteCount limit, uint64_t seed) {
    const auto size = JournalEntry::peek_size(block_at(position), position, geometry_);
    if (!size || position + *size > limit) return std::nullopt;
    AlignedBuffer bytes(*size);
    for (ByteCount done; done < *size; done += geometry_.block_size) {
      copy_bytes(bytes.bytes().subspan(done.value), block_at(position + done));
    }
    const auto entry = JournalEntry::decode(bytes.bytes(), seed);
    if (!entry) return std::nullopt;
    return StoredEntry{std::move(bytes), *entry};
  }

  // Whether an entry at `position` may be there, but could not be read.
  bool is_obscured(ByteCount position) {
    const auto claimed = JournalEntry::peek_size(block_at(position), position, geometry_);
    const ByteCount end = position + claimed.value_or(geometry_.block_size);
    for (ByteCount at = position; at < end; at += geometry_.block_size) {
      block_at(at);
      if (unreadable_.contains(at % geometry_.journal_size)) return true;
    }
    return false;
  }

 private:
  static constexpr ByteCount kWindow = 1_MiB;

  ConstBytes block_at(ByteCount position) {
    const ByteRange block = ByteRange::at(position % geometry_.journal_size, geometry_.block_size);
    if (!window_.contains(block))
      load(ByteRange{block.begin, geometry_.journal_size}.first(kWindow));
    return slice(buffer_.bytes(), window_, block);
  }

  void load(ByteRange window) {
    if (buffer_.size() < window.length()) buffer_ = AlignedBuffer(window.length());
    window_ = window;
    if (read(window)) return;
    for (ByteCount at = window.begin; at < window.end; at += geometry_.block_size) {
      const ByteRange block = ByteRange::at(at, geometry_.block_size);
      if (read(block)) continue;
      fill_zero(slice(buffer_.bytes(), window_, block));
      unreadable_.insert(at);
    }
  }

  // Not through CacheDevices: a bad block in the ring's unused part should not cost the cache.
  Status read(ByteRange part) {
    return devices_.device(device_)->read_at(geometry_.journal_offset() + part.begin,
                                             slice(buffer_.bytes(), window_, part));
  }

  const Geometry& geometry_;
  CacheDevices& devices_;
  size_t device_;
  AlignedBuffer buffer_;
  ByteRange window_;
  std::set<ByteCount> unreadable_;
};

Result<bool> secure_run(Environment& env, CacheDevices& devices, const Superblock& superblock,
                        const DataRun& run, Replay& replay) {
  Copies<Pointer> copies = run.pointers;
  copies.keep_if([&](const Pointer& pointer) {
    const size_t device = pointer.bucket.device();
    return devices.present(device) && pointer.bucket.index() < superblock.members[device].buckets;
  });
  // Clean data on a device that has gone is merely no longer cached.
  if (copies.empty()) return true;

  const AlignedBuffer data(to_bytes(run.length));
  Status unreadable;
  for (const Pointer& source : copies) {
    const Status read =
        devices.read_at(source.bucket.device(), source.offset(env.geometry), data.bytes());
    if (!read) unreadable = read;
    if (!read || crc32c(env.data_seed(), data.bytes()) != run.checksum) continue;
    const ConstBytes kept = replay.keep(data.bytes());
    for (const Pointer& copy : copies) {
      replay.tail_writes.push_back(
          {copy.bucket.device(), {copy.offset(env.geometry), kept}, DeviceCounter::kDataWritten});
    }
    return true;
  }
  // What cannot be read may well have arrived, and may have been promised to a client.
  TRY(unreadable);
  return false;
}

class Replayer {
 public:
  Replayer(Environment& env, CacheDevices& devices, const Superblock& superblock,
           const std::function<Status(const JournalRecord&)>& apply)
      : env_(env),
        devices_(devices),
        superblock_(superblock),
        apply_(apply),
        limit_(superblock.checkpoint.replay_from.position + env.geometry.journal_size) {
    const JournalCursor start = superblock.checkpoint.replay_from;
    replay_.state = {superblock.journal_seed(), start, start};
    for (size_t device = 0; device < kMaxDevices; ++device) {
      if (devices.present(device)) rings_.emplace_back(env.geometry, devices, device);
    }
  }

  Result<Replay> run() {
    JournalCursor& head = replay_.state.head;
    std::optional<StoredEntry> current = find_from(head);
    while (current) {
      std::optional<StoredEntry> following = find_from(current->next());
      if (current->entry.at != head) TRY(bridge_gap(current->entry));
      head = current->entry.at;
      if (!following && head.sequence > superblock_.checkpoint.committed) {
        auto finished = secure_last_entry(*current);
        TRY(finished);
        if (!*finished) break;
      }
      TRY(apply_records(current->entry.records, head.sequence));
      head = current->next();
      current = std::move(following);
    }
    check_end();
    return std::move(replay_);
  }

 private:
  // The entry at `cursor`, or else the first later one.
  std::optional<StoredEntry> find_from(JournalCursor cursor) {
    for (ByteCount at = cursor.position; at < limit_; at += env_.geometry.block_size) {
      for (Ring& ring : rings_) {
        auto found = ring.entry_at(at, limit_, replay_.state.seed);
        if (found && (at == cursor.position ? found->entry.at.sequence == cursor.sequence
                                            : found->entry.at.sequence > cursor.sequence)) {
          return found;
        }
      }
      if (!superblock_.in_use) break;  // A clean stop leaves nothing to look for.
    }
    return std::nullopt;
  }

  Status bridge_gap(const JournalEntry& next) {
    const uint64_t first = replay_.state.head.sequence;
    const uint64_t last = next.at.sequence - 1;
    if (last > first || !next.echo) {
      replay_.lost.push_back(
          fmt::format("journal entries {} to {} are damaged", first, next.echo ? last - 1 : last));
    }
    if (!next.echo) return {};
    replay_.healed.push_back(fmt::format("journal entry {} is damaged; its copy is whole", last));
    return apply_records(*next.echo, last);
  }

  Status apply_records(ConstBytes records, uint64_t sequence) {
    Decoder in(records);
    while (!in.rest().empty()) {
      const JournalRecord record = decode_record(in, env_.geometry);
      if (in.ok()) TRY(apply_(record));
    }
    if (!in.ok()) replay_.lost.push_back(fmt::format("journal entry {} is invalid", sequence));
    replay_.state.last_records.emplace(records.begin(), records.end());
    return {};
  }

  // Whether all of the entry's data arrived. If so, it is all queued to be written again.
  Result<bool> secure_last_entry(const StoredEntry& last) {
    Decoder in(last.entry.records);
    std::vector<DataRun> runs;
    while (!in.rest().empty() && env_.runtime.upholds(Rule::kVerifyLastEntry)) {
      const JournalRecord record = decode_record(in, env_.geometry);
      if (const auto* run = std::get_if<DataRun>(&record); run != nullptr && in.ok())
        runs.push_back(*run);
    }
    Result<bool> arrived = secure_runs(env_, devices_, superblock_, runs, replay_);
    if (!arrived || !*arrived) {
      replay_.tail_writes.clear();
      replay_.tail_buffers.clear();
      return arrived;
    }
    add_ring_writes(env_.geometry, last.entry.at.position, replay_.keep(last.bytes.bytes()),
                    replay_.tail_writes);
    return true;
  }

  void check_end() {
    const JournalCursor head = replay_.state.head;
    if (head.sequence <= superblock_.checkpoint.committed) {
      replay_.lost.push_back(fmt::format("journal entries {} to {} are missing", head.sequence,
                                         superblock_.checkpoint.committed));
    }
    if (!superblock_.in_use || head.position >= limit_) return;
    if (std::all_of(rings_.begin(), rings_.end(),
                    [&](Ring& ring) { return ring.is_obscured(head.position); })) {
      replay_.lost.emplace_back("the end of the journal cannot be read");
    }
    const ByteVector blank(env_.geometry.block_size.value);
    add_ring_writes(env_.geometry, head.position, replay_.keep(blank), replay_.tail_writes);
  }

  Environment& env_;
  CacheDevices& devices_;
  const Superblock& superblock_;
  const std::function<Status(const JournalRecord&)>& apply_;
  const ByteCount limit_;
  std::vector<Ring> rings_;
  Replay replay_;
};

}  // namespace

Result<bool> secure_runs(Environment& env, CacheDevices& devices, const Superblock& superblock,
                         std::span<const DataRun> runs, Replay& replay) {
  ByteCount total;
  for (const DataRun& run : runs) {
    if ((total += to_bytes(run.length)) > kLargestCommit) return false;
    if (Result<bool> arrived = secure_run(env, devices, superblock, run, replay);
        !arrived || !*arrived)
      return arrived;
  }
  return true;
}

Result<Replay> replay_journal(Environment& env, CacheDevices& devices, const Superblock& superblock,
                              const std::function<Status(const JournalRecord&)>& apply) {
  return Replayer(env, devices, superblock, apply).run();
}

}  // namespace bcache
