// What an attached volume holds on its host: its claim, and its place among other servers.
#pragma once

#include "engine/identity/claims.h"

namespace bcache {

// Fails, naming the cause, if another server is in the way. An occupation lasts until the backing
// is let go.
using Occupy = std::function<Status(Occupation)>;

// Thread-safe. Each call is cheap once it has succeeded.
class HostClaim {
 public:
  // `record` is as it was bound. With `notes_writer`, see writers.h.
  HostClaim(Runtime& runtime, NoteStore& notes, Claims& claims, const VolumeRecord& record,
            std::vector<Place> places, Occupy occupy, bool notes_writer)
      : runtime_(runtime),
        notes_(notes),
        claims_(claims),
        volume_{.id = record.id, .runs = record.runs},
        places_(std::move(places)),
        occupy_(std::move(occupy)),
        must_note_writer_(notes_writer),
        may_stand_(static_cast<bool>(record.dirty)) {}

  // Before a client's write. A server that caches nothing may write beside another.
  Status become_writer(bool caches);
  // Before data turns dirty. If it fails, none may. That is logged, and tried again now and then.
  Status stake();
  // When the backing is complete.
  void withdraw();

  bool may_stand() const { return may_stand_; }
  // Why `stake` fails; empty if it does not.
  std::string problem() const;

 private:
  Runtime& runtime_;
  NoteStore& notes_;
  Claims& claims_;
  const VolumeRecord volume_;
  const std::vector<Place> places_;
  const Occupy occupy_;

  Gate gate_;
  std::atomic<bool> is_writer_ = false;
  std::atomic<bool> must_note_writer_;
  std::atomic<bool> stands_ = false;
  std::atomic<bool> may_stand_;
  TimePoint next_attempt_;  // Under the gate.

  mutable Mutex mutex_;
  std::string problem_;
};

}  // namespace bcache
