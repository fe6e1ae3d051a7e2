// The host's notes of devices that their mirror has gone on without.
//
// Such a device cannot know that it is out of date, and on its own it would pass for a degraded
// mirror. A note names the device and the run that its superblock has, so that it applies neither
// to a copy that has run since, nor to the device once it has been believed by force.
#pragma once

#include <set>

#include "engine/base/runtime.h"
#include "engine/format/superblock.h"
#include "engine/io/note_store.h"

namespace bcache {

// One thread at a time.
class DisownedNotes {
 public:
  DisownedNotes(Runtime& runtime, NoteStore& notes) : runtime_(runtime), notes_(notes) {}

  // The notes of which any one says that `member` is out of date, if it has `superblock`.
  static std::vector<std::string> names_for(const Member& member, const Superblock& superblock);

  // When a cache is put into service: brings this host's notes into line with its superblock.
  void review(const Superblock& superblock, const std::array<bool, kMaxDevices>& present);
  // After each write of the superblock. A note that cannot be written is reported, and tried
  // again at the next.
  void follow(const Superblock& before, const Superblock& next);

 private:
  Runtime& runtime_;
  NoteStore& notes_;
  std::set<std::string> unwritten_;
  bool reported_ = false;
};

}  // namespace bcache
