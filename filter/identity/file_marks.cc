#include "filter/identity/file_marks.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/limits.h>
#include <sys/xattr.h>

namespace bcache {
namespace {

constexpr const char* kMarkOfWhole = "user.nbdkit-bcache.incomplete";

std::string mark_name(uint64_t part) {
  return part == 0 ? kMarkOfWhole : fmt::format("{}.{:016x}", kMarkOfWhole, part);
}

Result<std::vector<std::string>> overlapping_marks(const HostLock::File& file, int open = -1) {
  std::string list(XATTR_LIST_MAX, '\0');
  const ssize_t length = open >= 0 ? flistxattr(open, list.data(), list.size())
                                   : listxattr(file.path.c_str(), list.data(), list.size());
  if (length < 0 && errno != ENOTSUP) return file_error("listing the attributes of", file.path);
  std::vector<std::string> names;
  for (const char* name = list.data(); name < list.data() + length; name += strlen(name) + 1) {
    if (file.part == 0 ? std::string_view(name).starts_with(kMarkOfWhole)
                       : name == mark_name(0) || name == mark_name(file.part))
      names.emplace_back(name);
  }
  return names;
}

Status replace_marks(const HostLock::File& file, int open, const ByteVector& mark) {
  const std::string own = mark_name(file.part);
  if (!mark.empty() && fsetxattr(open, own.c_str(), mark.data(), mark.size(), 0) != 0)
    return file_error("marking", file.path);
  const Result<std::vector<std::string>> names = overlapping_marks(file, open);
  TRY(names);
  for (const std::string& name : *names) {
    if ((name != own || mark.empty()) && fremovexattr(open, name.c_str()) != 0)
      return file_error("removing a mark from", file.path);
  }
  return names->empty() || fsync(open) == 0 ? Status() : file_error("syncing", file.path);
}

}  // namespace

Result<std::vector<ByteVector>> read_marks(const std::vector<HostLock::File>& files) {
  std::vector<ByteVector> marks;
  for (const HostLock::File& file : files) {
    const Result<std::vector<std::string>> names = overlapping_marks(file);
    TRY(names);
    for (const std::string& name : *names) {
      ByteVector& mark = marks.emplace_back(XATTR_SIZE_MAX);
      const ssize_t length = getxattr(file.path.c_str(), name.c_str(), mark.data(), mark.size());
      if (length < 0) return file_error("reading " + name + " of", file.path);
      mark.resize(length);
    }
  }
  return marks;
}

std::function<Status(const ByteVector&)> marker_of(const std::vector<HostLock::File>& files) {
  const auto opened = std::make_shared<std::vector<FileDescriptor>>();
  for (const HostLock::File& file : files)
    opened->emplace_back(open(file.path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  return [files, opened](const ByteVector& mark) -> Status {
    if (files.empty()) return Error{ENOTSUP};
    for (size_t i = 0; i < files.size(); ++i)
      TRY(replace_marks(files[i], (*opened)[i].get(), mark));
    return {};
  };
}

Status sync_file(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  // The last two are how a read-only filesystem says that it has nothing to sync.
  const bool is_synced = file && (fsync(file.get()) == 0 || errno == EINVAL || errno == EROFS);
  return is_synced ? Status() : file_error("syncing", path);
}

}  // namespace bcache
