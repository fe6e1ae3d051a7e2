#include "engine/set/volume_catalog.h"

#include <fmt/core.h>

#include "engine/base/advice.h"
#include "engine/base/text.h"

namespace bcache {

std::string describe_volume(const std::string& name) {
  return name.empty() ? "the volume" : fmt::format("volume \"{}\"", printable_name(name));
}

Status validate_settings(const Settings& settings) {
  if (settings.durability.get() == Durability::kNone && settings.mode.get() == Mode::kWriteback) {
    return Error{
        EINVAL,
        "durability=none cannot be used with mode=writeback, which would lose flushed data "
        "in a crash: choose another mode or another durability"};
  }
  return {};
}

Status VolumeCatalog::remove(const std::string& name, bool force) {
  const std::lock_guard turn(administration_.gate);
  const Result<VolumeRecord> record = idle_record(name);
  TRY(record);
  if (record->dirty && !force) {
    return Error{ENOTEMPTY,
                 fmt::format("{} has {} of data that is nowhere else: {}give it up with --force",
                             describe_volume(name), human_size(to_bytes(record->dirty)),
                             record->thin ? "" : "drain it first, or ")};
  }
  if (!force && store_.unflushed.has_loss(Lock(store_.env.metadata), record->id)) {
    return Error{ENOTEMPTY, describe_volume(name) +
                                " may have lost unflushed writes, and no client has heard of it: "
                                "restart any guest that was running, and give --force"};
  }
  TRY(administration_.activate());
  if (record->dirty && !record->thin) {
    // First, since nothing would know the note for this cache's once the volume is gone.
    const Uuid cache = store_.superblocks.get().uuid;
    const Status withdrawn = release_owners(
        notes_, [&](const OwnerRecord& note) { return is_own(note, cache, *record); });
    if (!withdrawn)
      return withdrawn.error().during("cannot withdraw the host's note of the dirty data");
    TRY(note_dirty_data_given_up(*record));
  }
  TRY(erase_data(*record));
  drop(*record);
  return store_.checkpointer.checkpoint();
}

// Retirement disowns clean data just as well.
void VolumeCatalog::discard(const VolumeRecord& record) {
  if (const Status erased = erase_data(record); !erased)
    store_.devices.fail(erased.error().during("dropping outdated data").message);
  drop(record);
}

void VolumeCatalog::drop(const VolumeRecord& record) {
  {
    const Lock lock(store_.env.metadata);
    store_.volumes.erase(lock, record.id, true);
    store_.unflushed.forget(lock, record.id);
  }
  store_.curve.forget(record.id.span());
  store_.curve.clear(record.id.value);
  forget_session(record.name);
}

// First those that were attached and never used, as by a client that only asked about them; then
// the one that has been away longest. A label may still name this cache, so those come last.
std::optional<std::string> VolumeCatalog::least_missed() {
  std::vector<std::pair<bool, std::string>> candidates;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (!volume.dirty && !volume.thin && !volume.forced && volume.pins.empty())
      candidates.emplace_back(!volume.backing_uuid.is_null(), volume.name);
  });
  std::erase_if(candidates, [&](const auto& candidate) { return is_in_use(candidate.second); });
  if (candidates.empty()) return std::nullopt;

  const Lock lock(mutex_);
  const auto worth = [&](const std::pair<bool, std::string>& candidate) {
    const VolumeSession& session = sessions_.try_emplace(candidate.second, store_).first->second;
    const TimePoint attached = session.last_attached;
    const bool was_used = attached == TimePoint() ||
                          session.counters.get(VolumeCounter::kReads) != 0 ||
                          session.counters.get(VolumeCounter::kWrites) != 0;
    return std::tuple(candidate.first, was_used, attached);
  };
  return std::ranges::min(candidates, {}, worth).second;
}

Status VolumeCatalog::make_room_for_one() {
  if (store_.volumes.unused_id(Lock(store_.env.metadata))) return {};
  const std::optional<std::string> name = least_missed();
  const std::optional<VolumeRecord> record = name ? record_of(*name) : std::nullopt;
  if (!record) return {};
  TRY(administration_.activate());
  TRY(erase_data(*record));
  drop(*record);
  return store_.checkpointer.checkpoint();
}

Status VolumeCatalog::set_mode(const std::string& name, std::optional<Mode> mode) {
  const std::lock_guard turn(administration_.gate);
  if (!record_of(name) && !is_in_use(name)) return idle_record(name).status();
  Settings combined = store_.env.settings;
  combined.mode = mode.value_or(store_.env.settings.mode.get());
  TRY(validate_settings(combined));
  session_of(name).chosen_mode = mode;
  if (const std::shared_ptr<Volume> volume = roster_.find(name)) volume->wake();
  return {};
}

VolumeCatalog::Choices VolumeCatalog::choices() {
  const Lock lock(mutex_);
  Choices choices;
  for (const auto& [name, session] : sessions_) {
    if (session.chosen_mode.load()) choices[name] = session.chosen_mode;
    if (session.detached) choices[name].reset();
  }
  return choices;
}

void VolumeCatalog::restore(const Choices& choices) {
  for (const auto& [name, mode] : choices) {
    session_of(name).chosen_mode = mode;
    session_of(name).detached = !mode;
  }
}

void VolumeCatalog::clear_statistics() {
  const Lock lock(mutex_);
  for (auto& [name, session] : sessions_) session.counters.clear();
}

std::optional<VolumeRecord> VolumeCatalog::stored_record(const std::string& name) {
  const Lock lock(store_.env.metadata);
  const VolumeRecord* stored = store_.volumes.find(lock, name);
  return stored != nullptr ? std::optional(*stored) : std::nullopt;
}

std::optional<VolumeRecord> VolumeCatalog::record_of(const std::string& name) {
  std::optional<VolumeRecord> record = stored_record(name);
  if (!record) return record;
  // What a retirement has written out is still counted, until the next start erases it.
  const SectorRange span = record->id.span();
  const bool is_rescued = !recovery_.is_active() ? !recovery_.believed_dirty().overlaps(span)
                                                 : retirement_.left_behind(span).empty();
  if (is_rescued) record->dirty = Sector();
  return record;
}

std::vector<std::string> VolumeCatalog::names_where(
    const std::function<bool(const BackingIdentity&)>& is_wanted) {
  std::vector<std::string> names;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (!volume.thin && !volume.is_parked() && is_wanted(volume.identity))
      names.push_back(volume.name);
  });
  return names;
}

void VolumeCatalog::check_owner(VolumeReport& report) {
  const std::optional<VolumeRecord> record = stored_record(report.name);
  if (!record || !has_later_owner(notes_, record->identity.places, *record)) return;
  report.disputed = report.is_deposed = true;
  report.warning =
      "the backing was last seen with another owner, or restored from a backup. If that has been "
      "put right, open it again";
}

void VolumeCatalog::describe(VolumeReport& report) {
  // Reading the notes for every volume would be too slow for the status of a running server.
  if (report.kind == BackingKind::kJournaled) check_owner(report);
  const Lock lock(mutex_);
  const auto session = sessions_.find(report.name);
  report.mode = store_.env.settings.mode.get();
  if (session == sessions_.end()) return;
  report.mode = session->second.chosen_mode.load().value_or(report.mode);
  report.counters = session->second.counters.snapshot();
  report.offline = session->second.is_leaving_offline;
}

bool VolumeCatalog::is_in_use(const std::string& name) const {
  return roster_.find(name) || administration_.in_transit.contains(name);
}

Result<VolumeRecord> VolumeCatalog::idle_record(const std::string& name) {
  if (is_in_use(name))
    return Error{EBUSY, describe_volume(name) + " is in use: disconnect its clients first"};
  if (std::optional<VolumeRecord> record = record_of(name)) return std::move(*record);
  return Error{ENOENT, name.empty() ? "the cache has no volume yet"
                                    : "the cache has no " + describe_volume(name)};
}

VolumeSession& VolumeCatalog::session_of(const std::string& name) {
  const Lock lock(mutex_);
  return sessions_.try_emplace(name, store_).first->second;
}

Profile VolumeCatalog::profile_of(const std::string& name) {
  const Lock lock(mutex_);
  const auto session = sessions_.find(name);
  return session == sessions_.end() ? Profile() : session->second.reads.profile();
}

void VolumeCatalog::forget_session(const std::string& name) {
  const Lock lock(mutex_);
  sessions_.erase(name);
}

Result<VolumeRecord> VolumeCatalog::new_record(const std::string& name, ByteCount size) {
  if (name.size() > kLongestName)
    return Error{EINVAL, fmt::format("a name has at most {} bytes", kLongestName)};
  const Result<VolumeId> id = store_.volumes.unused_id(Lock(store_.env.metadata));
  TRY(id);
  return VolumeRecord{.id = *id, .name = name, .size = size};
}

Status VolumeCatalog::save(const VolumeRecord& record) {
  {
    const Lock lock(store_.env.metadata);
    VolumeRecord next = record;
    if (const VolumeRecord* stored = store_.volumes.find(lock, record.id))
      next.dirty = stored->dirty;
    store_.volumes.put(lock, std::move(next));
  }
  return store_.checkpointer.checkpoint();
}

Status VolumeCatalog::erase_data(const VolumeRecord& volume) {
  Status erased = store_.map.erase_clean(volume.id.span());
  if (erased) erased = store_.map.erase_dirty(volume.id.span());
  return erased || !volume.dirty ? erased : cannot_drop(volume, erased.error());
}

Status VolumeCatalog::note_dirty_data_given_up(const VolumeRecord& volume) {
  const Status noted = store_.superblocks.update(
      [](Superblock& next) { next.gave_up_dirty = next.has_just_given_up = true; });
  return noted ? noted : cannot_drop(volume, noted.error());
}

Error VolumeCatalog::cannot_drop(const VolumeRecord& volume, const Error& cause) const {
  return {cause.code, fmt::format("cannot drop the dirty data of {}: {}. With no server running, "
                                  "{} says how to go on",
                                  describe_volume(volume.name), cause.message,
                                  advise("check", store_.devices.subject()))};
}

std::shared_ptr<Volume> VolumeCatalog::make_volume(const VolumeRecord& record,
                                                   Attachment attachment,
                                                   std::function<bool()> make_room) {
  VolumeSession& session = session_of(record.name);
  session.last_attached = store_.env.runtime.now();
  if (!make_room) make_room = [this] { return store_.collector.make_room(); };
  return std::make_shared<Volume>(store_, retirement_, snapshots_, record, std::move(attachment),
                                  session, std::move(make_room));
}

}  // namespace bcache
