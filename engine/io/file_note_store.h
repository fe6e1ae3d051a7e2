// Notes kept on the host, in one text file that all of a user's caches share.
#pragma once

#include <memory>

#include "engine/base/sync.h"
#include "engine/io/file.h"
#include "engine/io/note_store.h"

namespace bcache {

// $BCACHE_STATE_DIR, if that is set. Else the usual directory: /var/lib/nbdkit-bcache for root, and
// nbdkit-bcache in $XDG_STATE_HOME or ~/.local/state for others. Its fallback is
// /var/tmp/nbdkit-bcache-UID. Creates nothing. Absolute, or empty if there is no place at all.
std::string default_state_directory();

// A server that has dropped its privileges can neither create nor rename a file in root's
// directory, but it can write to one that it opened before. So the file is a log: a line for each
// change, with a checksum. It is compacted in place, and emptied when its last note is removed.
//
// No constructor creates anything.
class FileNoteStore final : public NoteStore {
 public:
  // In default_state_directory().
  FileNoteStore();
  explicit FileNoteStore(const std::string& directory);
  // In `fallback` if `usual` cannot be written, and for as long as notes remain there. The notes
  // that can be read in `usual` then still count, until they are replaced or removed. A `fallback`
  // that another user could change is never used.
  FileNoteStore(const std::string& usual, const std::string& fallback);

  // Opens the file now, creating it, so that notes still work after privileges are dropped.
  Status hold_open();
  // A sentence for the log if the notes are in the fallback directory, and otherwise empty.
  std::string fallback_notice() const;

  std::string location() const override { return place_.directory; }
  Result<std::optional<ByteVector>> get(const std::string& name) override;
  Result<Notes> list(const std::string& prefix) override;
  Result<std::optional<ByteVector>> get_at(const std::string& location,
                                           const std::string& name) override;
  Status put(const std::string& name, ConstBytes content) override;
  Status remove(const std::string& name) override;

 private:
  struct Place {
    std::string directory;
    std::optional<std::string> instead_of = {};  // The usual directory, if this is its fallback.
    std::string advice = {};                     // Ends the message of a failure to open.
  };
  static Place choose_place(const std::string& usual, const std::string& fallback);
  static Place default_place();
  explicit FileNoteStore(Place place);

  enum class Intent { kRead, kChange, kCreate };
  // Holds no descriptor if the file is missing and was not to be created.
  Result<FileDescriptor> open_file(Intent intent) const;
  Result<FileDescriptor> try_open_file(Intent intent) const;
  Status hold(Intent intent);

  Result<Notes> own_notes();
  Status remove_own(const std::string& name);
  // Those of the usual directory, if this is its fallback and it can be read.
  Result<Notes> usual_notes();
  Status finish_removals();

  const Place place_;
  const std::string path_;
  const uid_t user_ = geteuid();                // Before privileges are dropped.
  const std::unique_ptr<FileNoteStore> usual_;  // Null unless this is the fallback.
  Mutex mutex_;
  FileDescriptor held_;
};

}  // namespace bcache
