// The mark "incomplete" on a backing's file: an extended attribute that holds an owner record.
#pragma once

#include "engine/base/bytes.h"
#include "filter/identity/host_lock.h"

namespace bcache {

// Those of every part that overlaps the one given. None where the filesystem has no attributes.
Result<std::vector<ByteVector>> read_marks(const std::vector<HostLock::File>& files);
// What durably replaces them with a mark, or with nothing if that is empty. It follows a file that
// is renamed.
std::function<Status(const ByteVector& mark)> marker_of(const std::vector<HostLock::File>& files);
// Makes a file's times and attributes durable.
Status sync_file(const std::string& path);

}  // namespace bcache
