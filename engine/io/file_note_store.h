// Notes kept on the host, in one text file that all of a user's caches share.
#pragma once

#include "engine/base/sync.h"
#include "engine/io/file.h"
#include "engine/io/note_store.h"

namespace bcache {

// $BCACHE_STATE_DIR; else /var/lib/nbdkit-bcache for root; else nbdkit-bcache in $XDG_STATE_HOME
// or ~/.local/state. Absolute, or empty for a user without a home.
std::string default_state_directory();

// A server that has dropped its privileges can neither create nor rename a file in root's
// directory, but it can append to one that it opened before. So the file is a log: a line for each
// change, with a checksum. It is emptied when its last note is removed.
class FileNoteStore final : public NoteStore {
 public:
  // Creates nothing until a note is put.
  explicit FileNoteStore(const std::string& directory = default_state_directory());

  // Opens the file now, creating it, so that notes still work after privileges are dropped.
  Status hold_open();

  std::string location() const override { return directory_; }
  Result<std::optional<ByteVector>> get(const std::string& name) override;
  Result<Notes> list(const std::string& prefix) override;
  Result<std::optional<ByteVector>> get_at(const std::string& location,
                                           const std::string& name) override {
    return FileNoteStore(location).get(name);
  }
  Status put(const std::string& name, ConstBytes content) override;
  Status remove(const std::string& name) override;

 private:
  enum class Intent { kRead, kChange, kCreate };
  // Holds no descriptor if the file is missing and was not to be created.
  Result<FileDescriptor> open_file(Intent intent) const;

  const std::string directory_;
  const std::string path_;
  Mutex mutex_;
  FileDescriptor held_;
};

}  // namespace bcache
