#include "engine/identity/owner_notes.h"

#include <fmt/core.h>

namespace bcache {
namespace {

constexpr std::string_view kIncompletePrefix = "incomplete.";
constexpr std::string_view kCompletePrefix = "written.";
constexpr size_t kMostComplete = 4096;

std::string name_of_note(OwnerState state, Place place) {
  return fmt::format("{}{:016x}.{:016x}",
                     state == OwnerState::kComplete ? kCompletePrefix : kIncompletePrefix,
                     place.disk, place.part);
}

Status put_bounded(NoteStore& notes, const std::string& name, ConstBytes content) {
  if (name.starts_with(kCompletePrefix)) {
    Result<NoteStore::Notes> all = notes.list(std::string(kCompletePrefix));
    TRY(all);
    for (; all->size() >= kMostComplete; all->erase(all->begin()))
      TRY(notes.remove(all->begin()->first));
  }
  return notes.put(name, content);
}

}  // namespace

Result<OwnerNotes> find_owners(NoteStore& notes, const std::vector<Place>& places) {
  OwnerNotes found;
  for (const Place place : places) {
    for (const OwnerState state : {OwnerState::kComplete, OwnerState::kIncomplete}) {
      const std::string whole = name_of_note(state, {place.disk, 0});
      const Result<NoteStore::Notes> on_disk = notes.list(whole.substr(0, whole.rfind('.')));
      TRY(on_disk);
      for (const auto& [name, content] : *on_disk) {
        if (place.part == 0 || name == whole || name == name_of_note(state, place))
          found[name] = OwnerRecord::decode(content, state);
      }
    }
  }
  return found;
}

std::vector<Place> places_as_noted(NoteStore& notes, std::vector<Place> places, const Uuid& cache,
                                   const VolumeRecord& volume) {
  for (Place& place : places) {
    const Result<OwnerNotes> found = find_owners(notes, {place});
    for (const auto& [name, note] : found&& place.part == 0 ? *found : OwnerNotes()) {
      if (note.state == OwnerState::kIncomplete && is_own(note, cache, volume))
        place.part = std::strtoull(name.c_str() + name.rfind('.') + 1, nullptr, 16);
    }
  }
  return places;
}

Status note_owner(NoteStore& notes, const std::vector<Place>& places, const OwnerRecord& record) {
  for (const Place place : places)
    TRY(put_bounded(notes, name_of_note(record.state, place), record.encode()));
  return {};
}

Status release_owners(NoteStore& notes, const std::function<bool(const OwnerRecord&)>& which) {
  const Result<NoteStore::Notes> incomplete = notes.list(std::string(kIncompletePrefix));
  TRY(incomplete);
  for (const auto& [name, content] : *incomplete) {
    if (!which(OwnerRecord::decode(content, OwnerState::kIncomplete))) continue;
    const std::string place = name.substr(kIncompletePrefix.size());
    TRY(put_bounded(notes, std::string(kCompletePrefix) + place, content));
    TRY(notes.remove(name));
  }
  return {};
}

bool is_own(const OwnerRecord& record, const Uuid& cache, const VolumeRecord& volume) {
  return record.cache == cache && record.volume == volume.id &&
         std::ranges::count(volume.runs, record.run) != 0;
}

bool is_news(const OwnerRecord& record, const VolumeRecord& volume) {
  return std::ranges::count(volume.runs, record.run) == 0 &&
         std::ranges::count(volume.writers, record.run) == 0;
}

bool has_later_owner(NoteStore& notes, const std::vector<Place>& places,
                     const VolumeRecord& volume) {
  const Result<OwnerNotes> found = find_owners(notes, places);
  return found && std::ranges::any_of(
                      *found, [&](const auto& note) { return is_news(note.second, volume); });
}

bool is_spent(const OwnerRecord& record, Recovery& recovery) {
  const Superblock& last = recovery.assembly().superblock;
  if (record.repeats_header) return false;  // It stands for as long as the header says so.
  const Lock lock(recovery.store().env.metadata);
  const VolumeRecord* volume = recovery.store().volumes.find(lock, record.volume);
  // A cache that starts empty has written its dirty data out, but forgotten its volumes.
  if (volume == nullptr) return record.cache == last.uuid && record.run == last.run;
  const bool was_rescued =
      !recovery.is_active() && !recovery.believed_dirty().overlaps(volume->id.span());
  return is_own(record, last.uuid, *volume) && (!volume->dirty || was_rescued);
}

void release_spent_owners(NoteStore& notes, Recovery& recovery) {
  const Status released =
      release_owners(notes, [&](const OwnerRecord& record) { return is_spent(record, recovery); });
  if (released) return;
  recovery.store().env.runtime.log(
      Severity::kError,
      released.error().during("cannot note that a backing is complete again").message);
}

}  // namespace bcache
