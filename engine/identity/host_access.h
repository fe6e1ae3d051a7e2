// What the host can do with a backing, beside reading and writing it.
#pragma once

#include <functional>

#include "engine/base/result.h"
#include "engine/format/identity.h"

namespace bcache {

enum class LockMode { kNone, kShared, kExclusive };

struct StampReading {
  Stamp stamp;
  WallTime modified;  // These two are a file's mtime and ctime.
  WallTime changed;
  bool is_validator = false;
};

// Thread-safe. The defaults suit a backing that is no file.
struct HostAccess {
  // Keeps out all other writers, and if exclusive the readers too, until the last copy of this
  // goes, or it is called with kNone.
  std::function<Status(LockMode)> lock = [](LockMode) { return Status(); };
  // It has no stamp if the times say nothing, as when other servers write other parts of the file.
  std::function<Result<StampReading>()> stamp = [] { return StampReading(); };
  // Flushing a file's data does not save its times; this does.
  std::function<Status()> sync = [] { return Status(); };
  // The owner records on the file. The second durably replaces them with one, or with none.
  std::function<Result<std::vector<ByteVector>>()> marks = [] { return std::vector<ByteVector>(); };
  std::function<Status(ByteVector)> set_mark = [](const ByteVector&) { return Error{ENOTSUP}; };

  // How long after it was sent a write may move the file's times; 0 if there is no telling.
  Duration lease{};
  bool writes_late = false;  // A layer in between may keep a write until the next flush.
};

}  // namespace bcache
