// Keeping others on this host off a backing: readers share it, and a writer has it alone. The
// kernel frees these locks however a server ends.
//
// Every place has a range of an empty file in the state directory. A file or a device is locked
// itself too, which holds for any user or container: with qemu's locks, and a device by an
// exclusive open, which keeps out mounts and Linux's bcache.
#pragma once

#include <set>

#include "engine/base/gate.h"
#include "engine/identity/host_access.h"
#include "engine/io/file.h"

namespace bcache {

// Thread-safe. Until it is open, nobody is ever in the way there.
class LockFile {
 public:
  // Before privileges are dropped.
  Status open(const std::string& state_directory);

 private:
  friend class HostLock;

  FileDescriptor file_;
  // All of a process's locks on it have one owner, so the kernel cannot keep its volumes apart.
  Mutex mutex_;
  std::set<std::pair<uint64_t, uint64_t>> taken_;
};

// One volume's lock, until destroyed. Thread-safe.
class HostLock {
 public:
  struct File {
    std::string path;
    uint64_t part = 0;  // As in Place.
  };

  HostLock(LockFile& lock_file, std::vector<Place> places, const std::vector<File>& files);
  HostLock(const HostLock&) = delete;
  HostLock& operator=(const HostLock&) = delete;
  ~HostLock() { set(LockMode::kNone).ignore(); }

  // Adds to what it has, but kNone gives all up. EBUSY if another is in the way.
  Status take(LockMode mode);

 private:
  struct OpenFile : File {
    FileDescriptor descriptor;
  };

  Status set(LockMode mode);
  Status lock_places(LockMode mode);
  static Status lock_file(OpenFile& file, LockMode mode);

  LockFile& lock_file_;
  const std::vector<Place> places_;
  Gate gate_;
  std::vector<OpenFile> files_;
  LockMode mode_ = LockMode::kNone;
  bool has_places_ = false;
};

}  // namespace bcache
