#include "filter/exports/thin_names.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "filter/identity/digest.h"
#include "filter/process/log.h"

namespace bcache {
namespace {

std::string hex_digest(const std::string& text) {
  return fmt::format("{:016x}", Digest().add(text).value());
}

std::string note_prefix(const std::string& name) { return "thin." + hex_digest(name); }

}  // namespace

ThinNames::ThinNames(CacheSet& cache, NoteStore& notes, uint64_t backing, const std::string& path)
    : cache_(cache),
      notes_(notes),
      path_(path),
      note_suffix_("." + cache.report().uuid.to_string()),
      backing_digest_(fmt::format("{:016x}", backing)),
      path_digest_(hex_digest(path)) {}

void ThinNames::refresh() {
  Result<NoteStore::Notes> removed = notes_.list("thin.");
  for (const VolumeReport& volume : cache_.report().volumes) {
    if (!volume.thin) continue;
    add(volume.name);
    if (removed) removed->erase(note_prefix(volume.name) + note_suffix_);
  }
  for (const auto& [note, content] : removed ? *removed : NoteStore::Notes()) {
    if (note.ends_with(note_suffix_)) notes_.remove(note).ignore();  // The name stays refused.
  }
}

void ThinNames::add(const std::string& name) {
  if (const Lock lock(mutex_); !seen_.insert(name).second) return;
  const std::string note = note_prefix(name) + note_suffix_;
  const std::string text = backing_digest_ + path_digest_;
  const ByteVector content(text.begin(), text.end());
  if (const auto noted = notes_.get(note); noted && *noted == content) return;
  if (const Status noted = notes_.put(note, content); !noted)
    log_message(Severity::kError, noted.error().during("noting a thin volume's name").message);
}

Status ThinNames::refuse_lost(const std::string& name) {
  const Result<NoteStore::Notes> notes = notes_.list(note_prefix(name));
  const auto is_ours = [&](const auto& note) {
    const std::string text(note.second.begin(), note.second.end());
    return text.starts_with(backing_digest_) || text.ends_with(path_digest_);
  };
  if (const Lock lock(mutex_);
      !seen_.contains(name) && (!notes || std::ranges::none_of(*notes, is_ours)))
    return notes.status();
  return Error{ENOENT,
               fmt::format("{} was a thin volume, and has been removed or lost with its cache. To "
                           "make it anew: {}. For the backing, connect without a name",
                           backing_title(name),
                           advise("volume create", {{path_}},
                                  "-- " + shell_word(name) + R"( "${SIZE:?}")"))};
}

}  // namespace bcache
