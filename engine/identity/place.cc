#include "engine/identity/place.h"

#include <fmt/core.h>

namespace bcache {

std::string Place::note_name(std::string_view kind) const {
  return fmt::format("{}.{:016x}.{:016x}", kind, disk, part);
}

Result<NoteStore::Notes> notes_on(NoteStore& notes, std::string_view kind,
                                  const std::vector<Place>& places) {
  NoteStore::Notes found;
  for (const Place place : places) {
    const std::string whole = Place{place.disk, 0}.note_name(kind);
    const Result<NoteStore::Notes> on_disk = notes.list(whole.substr(0, whole.rfind('.')));
    TRY(on_disk);
    for (const auto& [name, content] : *on_disk) {
      if (place.part == 0 || name == whole || name == place.note_name(kind)) found[name] = content;
    }
  }
  return found;
}

}  // namespace bcache
