#include "engine/store/disowned_notes.h"

#include "engine/format/notes.h"

namespace bcache {
namespace {

std::string disowned_note(const Member& member, RunId run) {
  return note_name(member.uuid, run, "disowned");
}

}  // namespace

std::vector<std::string> DisownedNotes::names_for(const Member& member,
                                                  const Superblock& superblock) {
  return {disowned_note(member, superblock.run), disowned_note(member, superblock.next_run),
          disowned_note(member, 0)};
}

void DisownedNotes::review(const Superblock& superblock,
                           const std::array<bool, kMaxDevices>& present) {
  for (size_t device = 0; device < kMaxDevices && superblock.is_mirror(); ++device) {
    const Member& member = superblock.members[device];
    // If this fails, a later start of this half alone merely asks for force again.
    if (present[device]) notes_.remove(disowned_note(member, 0)).ignore();
    if (member.state != MemberState::kMissing) continue;
    // It was left behind on another host, in a run that is no longer known.
    const auto noted = notes_.list(member.uuid.to_string());
    if (!noted || noted->empty()) unwritten_.insert(disowned_note(member, 0));
  }
}

void DisownedNotes::follow(const Superblock& before, const Superblock& next) {
  for (size_t device = 0; device < kMaxDevices; ++device) {
    const Member& member = before.members[device];
    if (member.state != MemberState::kActive || next.members[device].is_in_service()) continue;
    unwritten_.insert(disowned_note(member, before.run));
    if (before.next_run != 0) unwritten_.insert(disowned_note(member, before.next_run));
  }
  for (; !unwritten_.empty(); unwritten_.erase(unwritten_.begin())) {
    const Status written = notes_.put(*unwritten_.begin(), {});
    if (written) continue;
    if (std::exchange(reported_, true)) return;
    return runtime_.log(
        Severity::kError,
        "cannot note in the state directory that the mirror goes on without one of its devices (" +
            written.error().message +
            "). That device is out of date, and nothing says so: never start it alone, and "
            "erase it (format --force in bcachectl(1))");
  }
}

}  // namespace bcache
