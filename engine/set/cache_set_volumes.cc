// A cache set's volumes: releasing and removing them, and thin ones.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/io/empty_backing.h"
#include "engine/set/cache_set.h"
#include "engine/store/recovery.h"
#include "engine/store/store.h"

namespace bcache {
namespace {

constexpr ByteCount kLargestThinVolume{uint64_t{1} << 50};

Status check_thin_size(ByteCount size) {
  if (size && size <= kLargestThinVolume && !(size % kSectorSize)) return {};
  return Error{EINVAL, fmt::format("a thin volume's size is a multiple of 512 bytes, up to {}",
                                   human_size(kLargestThinVolume))};
}

}  // namespace

std::string describe_volume(const std::string& name) {
  return name.empty() ? "the volume" : fmt::format("volume \"{}\"", printable(name));
}

std::optional<VolumeRecord> CacheSet::record_of(const std::string& name) {
  Lock lock(store().env.metadata);
  const VolumeRecord* stored = store().volumes.find(lock, name);
  if (stored == nullptr) return std::nullopt;
  VolumeRecord record = *stored;
  lock.unlock();
  // What a retirement has written out is still counted, until the next start erases it.
  const SectorRange span = record.id.span();
  const bool is_rescued = !recovery_->is_active() ? !recovery_->believed_dirty().overlaps(span)
                                                  : retirement_->left_behind(span).empty();
  if (is_rescued) record.dirty = Sector();
  return record;
}

Result<VolumeRecord> CacheSet::idle_record(const std::string& name) {
  if (roster_.find(name))
    return Error{EBUSY, describe_volume(name) + " is in use: disconnect its clients first"};
  if (std::optional<VolumeRecord> record = record_of(name)) return std::move(*record);
  return Error{ENOENT, name.empty() ? "the cache has no volume yet"
                                    : "the cache has no " + describe_volume(name)};
}

Result<VolumeRecord> CacheSet::new_record(const std::string& name, ByteCount size) {
  if (name.size() > kLongestName)
    return Error{EINVAL, fmt::format("a name has at most {} bytes", kLongestName)};
  const Result<VolumeId> id = store().volumes.unused_id(Lock(store().env.metadata));
  TRY(id);
  return VolumeRecord{.id = *id, .name = name, .size = size};
}

VolumeMemory& CacheSet::memory_of(const std::string& name) {
  const Lock lock(mutex_);
  return memories_[name];
}

Status CacheSet::save(const VolumeRecord& record) {
  {
    const Lock lock(store().env.metadata);
    VolumeRecord next = record;
    if (const VolumeRecord* stored = store().volumes.find(lock, record.id))
      next.dirty = stored->dirty;
    store().volumes.put(lock, std::move(next));
  }
  return store().checkpointer.checkpoint();
}

std::shared_ptr<Volume> CacheSet::make_volume(const VolumeRecord& record,
                                              std::unique_ptr<BackingLink> link,
                                              std::shared_ptr<LabelledBacking> label) {
  return std::make_shared<Volume>(
      store(), *retirement_, record, std::move(link), std::move(label), memory_of(record.name),
      VolumeHooks{.wake_writeback = [this] { return roster_.wake_writeback(); },
                  .wake_fetching = [this] { roster_.wake_fetching(); },
                  .free_dirty_space = [this] { free_dirty_space(); }});
}

// What is left to save then goes with the caller's checkpoint.
Status CacheSet::let_go(Volume& volume) {
  Status flushed = volume.flusher_.flush_writes(BackingFlusher::Audience::kOperator);
  if (flushed) flushed = volume.settle_label();
  const std::function<BackingIdentity()>& identify = identifiers_[volume.name_];
  const BackingIdentity now = identify ? identify() : BackingIdentity();
  const Lock lock(store().env.metadata);
  VolumeRecord* record = store().volumes.find(lock, volume.id_);
  // If another file has taken its name meanwhile, the next attach is to notice.
  if (record != nullptr && record->identity.file && now.file &&
      now.file->inode == record->identity.file->inode) {
    record->identity.file->modified_ns = now.file->modified_ns;
    record->identity.file->head_digest = now.file->head_digest;
  }
  return flushed;
}

Status CacheSet::release(const std::string& name) {
  const std::lock_guard turn(administration_);
  const std::shared_ptr<Volume> volume = roster_.find(name);
  if (!volume || stopped_) return {};
  // While it is on the roster, a failing cache can still rescue its data.
  Status outcome = volume->commit();
  roster_.remove(name);
  if (Status released = let_go(*volume); outcome) outcome = std::move(released);
  identifiers_.erase(name);
  if (volume->detached_record_) {
    store().volumes.erase(Lock(store().env.metadata), volume->id_, true);
  }
  store().checkpointer.checkpoint().ignore();  // Only the file's time is at stake.
  return outcome;
}

Status CacheSet::forget_identity(const std::string& name) {
  const std::lock_guard turn(administration_);
  Result<VolumeRecord> record = idle_record(name);
  TRY(record);
  TRY(activate());
  record->accepts_any_backing = !record->thin;
  return save(*record);
}

Status CacheSet::erase_data(VolumeId volume) {
  TRY(store().map.erase_clean(volume.span()));
  return store().map.erase_dirty(volume.span());
}

Status CacheSet::note_dirty_data_given_up() {
  return store().superblocks.update([](Superblock& next) { next.gave_up_dirty = true; });
}

Status CacheSet::remove_volume(const std::string& name, bool force) {
  const std::lock_guard turn(administration_);
  const Result<VolumeRecord> record = idle_record(name);
  TRY(record);
  if (record->dirty && !force) {
    return Error{ENOTEMPTY,
                 fmt::format("{} has {} of data that is nowhere else: {}give it up with --force",
                             describe_volume(name), human_size(to_bytes(record->dirty)),
                             record->thin ? "" : "drain it first, or ")};
  }
  TRY(activate());
  if (record->dirty && !record->thin) TRY(note_dirty_data_given_up());
  TRY(erase_data(record->id));
  store().volumes.erase(Lock(store().env.metadata), record->id, true);
  return store().checkpointer.checkpoint();
}

Status CacheSet::set_volume_mode(const std::string& name, std::optional<Mode> mode) {
  if (!record_of(name) && !roster_.find(name)) return idle_record(name).status();
  Settings combined = settings_;
  combined.mode = mode.value_or(settings_.mode.get());
  TRY(validate_settings(combined));
  memory_of(name).mode = mode;
  roster_.wake_writeback();
  return {};
}

Status CacheSet::create_thin(const std::string& name, ByteCount size) {
  const std::lock_guard turn(administration_);
  TRY(check_thin_size(size));
  if (name.empty()) return Error{EINVAL, "a thin volume needs a name"};
  if (record_of(name) || roster_.find(name))
    return Error{EEXIST, describe_volume(name) + " exists already"};
  if (settings_.durability.get() == Durability::kNone) {
    return Error{EINVAL, "a thin volume cannot be kept with durability=none"};
  }
  Result<VolumeRecord> record = new_record(name, size);
  TRY(record);
  record->thin = true;
  TRY(activate());
  TRY(store().superblocks.announce_dirty());
  return save(*record);
}

Status CacheSet::resize_thin(const std::string& name, ByteCount size, bool force) {
  const std::lock_guard turn(administration_);
  TRY(check_thin_size(size));
  Result<VolumeRecord> record = idle_record(name);
  TRY(record);
  if (!record->thin)
    return Error{EINVAL, describe_volume(name) + " is not a thin volume: resize its backing"};
  const SectorRange beyond{record->id.span().begin + to_sectors(std::min(size, record->size)),
                           record->id.span().end};
  std::vector<Extent> cut_off;
  TRY(store().map.lookup(beyond, cut_off, {.limit = 1}));
  if (!cut_off.empty() && !force) {
    return Error{ENOTEMPTY,
                 fmt::format("{} has data beyond {}: trim it first, or give it up with --force",
                             describe_volume(name), human_size(size))};
  }
  TRY(activate());
  TRY(store().map.erase_dirty(beyond));
  record->size = size;
  return save(*record);
}

bool CacheSet::is_thin(const std::string& name) {
  const std::optional<VolumeRecord> record = record_of(name);
  return record && record->thin;
}

Result<std::shared_ptr<Volume>> CacheSet::open_thin(const std::string& name) {
  const std::lock_guard turn(administration_);
  const std::optional<VolumeRecord> record = record_of(name);
  if (!record || !record->thin)
    return Error{ENOENT, "the cache has no thin " + describe_volume(name)};
  if (std::shared_ptr<Volume> open = roster_.find(name)) return open;
  TRY(activate());
  std::shared_ptr<Volume> volume =
      make_volume(*record, std::make_unique<BackingLink>(
                               runtime_, settings_, std::make_shared<EmptyBacking>(record->size),
                               record->id, memory_of(name).counters));
  roster_.add(volume);
  return volume;
}

void CacheSet::free_dirty_space() {
  const auto is_full = [this] {
    return store().allocator.room_to_hold(Lock(store().env.metadata)) <= 0;
  };
  if (!settings_.writeback_running.get()) return;
  for (const std::shared_ptr<Volume>& candidate : roster_.all()) {
    if (candidate->thin_ || !candidate->writable_ || !is_full()) continue;
    roster_.visit(candidate->name_, [&](Volume& volume) {
      // It is cancelled as soon as there is room, and the caller sees whether there is.
      const auto goes_on = [&](ByteCount, ByteCount) {
        return is_full() && !roster_.is_leaving(volume.name_);
      };
      volume.writeback_.drain(goes_on).ignore();
    });
  }
}

}  // namespace bcache
