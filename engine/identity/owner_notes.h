// Owner records in the host's notes.
//
// A place has at most two: one while its backing is incomplete, and one of the run that last wrote
// to it. So a cache that is missing is missed, and one that was away learns that it was.
#pragma once

#include "engine/format/owner_record.h"
#include "engine/store/recovery.h"

namespace bcache {

// By their notes' names.
using OwnerNotes = std::map<std::string, OwnerRecord>;

// Those on every place that overlaps one of `places`.
Result<OwnerNotes> find_owners(NoteStore& notes, const std::vector<Place>& places);
// Format 2 kept a note for the part that filters choose. Dirty data goes on with that, so that
// caches of neighbouring parts can each be drained.
std::vector<Place> places_as_noted(NoteStore& notes, std::vector<Place> places, const Uuid& cache,
                                   const VolumeRecord& volume);
// Beyond a few thousand places, a record that says "complete" displaces another such.
Status note_owner(NoteStore& notes, const std::vector<Place>& places, const OwnerRecord& record);
// Has those that say "incomplete", and are chosen by `which`, say "complete".
Status release_owners(NoteStore& notes, const std::function<bool(const OwnerRecord&)>& which);

// Whether one of `volume`'s own runs has written `record`.
bool is_own(const OwnerRecord& record, const Uuid& cache, const VolumeRecord& volume);
// Whether it is of a run that `volume` knows nothing of, and which has therefore come since.
bool is_news(const OwnerRecord& record, const VolumeRecord& volume);
// Whether any such is on `places`.
bool has_later_owner(NoteStore& notes, const std::vector<Place>& places,
                     const VolumeRecord& volume);
// Whether it is this cache's, for a volume without dirty data, and only a crash has left it.
bool is_spent(const OwnerRecord& record, Recovery& recovery);
// Releases all those. No volume may be attached.
void release_spent_owners(NoteStore& notes, Recovery& recovery);

}  // namespace bcache
