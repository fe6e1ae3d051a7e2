// Where a backing is, as far as two servers on one host can agree on that without reading it.
#pragma once

#include <vector>

#include "engine/io/note_store.h"

namespace bcache {

// Different parts of one disk are taken to be apart.
struct Place {
  uint64_t disk = 0;  // A digest of the file or device, or of a remote disk's address.
  uint64_t part = 0;  // A digest of what chooses a part of that, such as a partition; 0 for all.

  std::string note_name(std::string_view kind) const;
  bool operator==(const Place&) const = default;
};

// The notes of that kind on every place that overlaps one of `places`.
Result<NoteStore::Notes> notes_on(NoteStore& notes, std::string_view kind,
                                  const std::vector<Place>& places);

// What a server asks of the others on its host that serve the same place.
enum class Occupation {
  kReader,  // That none is sole.
  kWriter,  // That none writes, too.
  kSole,    // That there are none, since it may leave the backing incomplete.
};

}  // namespace bcache
