#include "engine/identity/writers.h"

namespace bcache {
namespace {

constexpr const char* kWriterKind = "written";
constexpr size_t kMostWriters = 4096;

}  // namespace

std::vector<RunId> last_writers(NoteStore& notes, const std::vector<Place>& places) {
  std::vector<RunId> runs;
  const Result<NoteStore::Notes> found = notes_on(notes, kWriterKind, places);
  for (const auto& [name, content] : found ? *found : NoteStore::Notes()) {
    if (runs.size() < kRunsRemembered) runs.push_back(Decoder(content).u32());
  }
  return runs;
}

Status note_writer(NoteStore& notes, const std::vector<Place>& places, RunId run) {
  if (places.empty()) return {};
  Result<NoteStore::Notes> all = notes.list(kWriterKind);
  TRY(all);
  for (; all->size() >= kMostWriters; all->erase(all->begin()))
    TRY(notes.remove(all->begin()->first));
  ByteVector content;
  Encoder(content).u32(run);
  for (const Place place : places) TRY(notes.put(place.note_name(kWriterKind), content));
  return {};
}

}  // namespace bcache
