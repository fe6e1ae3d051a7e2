// Notes kept on the host, in one text file that all of a user's caches share.
#pragma once

#include <memory>

#include "engine/base/sync.h"
#include "engine/io/note_store.h"
#include "engine/io/state_directory.h"

namespace bcache {

// A server that has dropped its privileges can neither create nor rename a file in root's
// directory, but it can write to one that it opened before. So the file is a log: a line for each
// change, with a checksum. It is compacted in place, and emptied when its last note is removed.
//
// No constructor creates anything.
class FileNoteStore final : public NoteStore {
 public:
  // In the default state directory.
  FileNoteStore();
  explicit FileNoteStore(const std::string& directory);
  // While the notes are in `fallback`, those that can be read in `usual` still count, until they
  // are replaced or removed.
  FileNoteStore(const std::string& usual, const std::string& fallback);

  // Opens the file now, creating it, so that notes still work after privileges are dropped.
  Status hold_open();
  std::string fallback_notice() const { return directory_.fallback_notice(); }

  std::string location() const override { return directory_.path; }
  Result<std::optional<ByteVector>> get(const std::string& name) override;
  Result<Notes> list(const std::string& prefix) override;
  Result<std::optional<ByteVector>> get_at(const std::string& location,
                                           const std::string& name) override;
  Status put(const std::string& name, ConstBytes content) override;
  Status remove(const std::string& name) override;

  uint32_t boot() const override;
  Result<std::unique_ptr<SharedMemory>> create_memory(const std::string& name, ByteCount capacity,
                                                      const std::string& cache) override {
    return create_shared_memory(name, capacity, cache);
  }
  Result<std::unique_ptr<SharedMemory>> find_memory(const std::string& name,
                                                    uint32_t user) override {
    return find_shared_memory(name, user);
  }

 private:
  explicit FileNoteStore(StateDirectory directory);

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

  const StateDirectory directory_;
  const std::string path_;
  const uid_t user_ = geteuid();                // Before privileges are dropped.
  const std::unique_ptr<FileNoteStore> usual_;  // Null unless this is the fallback.
  Mutex mutex_;
  FileDescriptor held_;
};

}  // namespace bcache
