// The host's notes of which run of which cache last wrote to a backing.
//
// A backing without a stamp does not show a small change. So a cache that was away, while another
// served the backing and drained it, would come back with stale clean data.
#pragma once

#include "engine/format/identity.h"
#include "engine/identity/place.h"
#include "engine/io/note_store.h"

namespace bcache {

// Those of every place that overlaps one of `places`, up to kRunsRemembered. None if the notes
// cannot be read.
std::vector<RunId> last_writers(NoteStore& notes, const std::vector<Place>& places);

// Beyond a few thousand places, this forgets others.
Status note_writer(NoteStore& notes, const std::vector<Place>& places, RunId run);

}  // namespace bcache
