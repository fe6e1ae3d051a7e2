#include "engine/io/file.h"

#include <fcntl.h>

#include <array>
#include <climits>
#include <cstdlib>

#include "engine/base/text.h"

namespace bcache {

Error file_error(std::string_view doing, const std::string& path) {
  const int code = errno;
  return Error::from_errno(code, std::string(doing) + " " + printable(path));
}

Result<std::string> read_whole_file(const FileDescriptor& file, const std::string& path) {
  std::string content;
  std::array<char, 4096> chunk;
  for (;;) {
    const ssize_t count =
        pread(file.get(), chunk.data(), chunk.size(), static_cast<off_t>(content.size()));
    if (count == 0) return content;
    if (count > 0) {
      content.append(chunk.data(), count);
    } else if (errno != EINTR) {
      return file_error("reading", path);
    }
  }
}

std::string read_kernel_file(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  Result<std::string> content = read_whole_file(file, path);
  if (!content) return {};
  if (content->ends_with('\n')) content->pop_back();
  return *content;
}

std::string absolute_path(const std::string& path) {
  std::array<char, PATH_MAX> directory;
  if (path.starts_with('/') || getcwd(directory.data(), directory.size()) == nullptr) return path;
  return std::string(directory.data()) + "/" + path;
}

std::string canonical_path(const std::string& path) {
  std::array<char, PATH_MAX> resolved;
  return realpath(path.c_str(), resolved.data()) != nullptr ? resolved.data() : absolute_path(path);
}

Status sync_parent_directory(const std::string& path) {
  const size_t slash = path.rfind('/');
  const std::string parent = slash == std::string::npos ? "." : path.substr(0, slash + 1);
  const FileDescriptor directory(open(parent.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!directory) return file_error("opening", parent);
  // EINVAL is how a filesystem says that its directories need no syncing.
  if (fsync(directory.get()) != 0 && errno != EINVAL) return file_error("syncing", parent);
  return {};
}

bool same_file(const struct stat& one, const struct stat& other) {
  if (S_ISBLK(one.st_mode) && S_ISBLK(other.st_mode)) return one.st_rdev == other.st_rdev;
  return one.st_dev == other.st_dev && one.st_ino == other.st_ino;
}

}  // namespace bcache
