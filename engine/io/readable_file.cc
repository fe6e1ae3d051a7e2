#include "engine/io/readable_file.h"

#include <fcntl.h>

namespace bcache {

Result<std::shared_ptr<Backing>> ReadableFile::open(const std::string& path) {
  FileDescriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return file_error("opening", path);
  const off_t size = lseek(file.get(), 0, SEEK_END);
  if (size < 0) return file_error("measuring", path);
  return std::shared_ptr<Backing>(
      std::make_shared<ReadableFile>(path, std::move(file), ByteCount(size)));
}

Status ReadableFile::read(ByteCount offset, Bytes data, Urgency /*urgency*/) {
  errno = EIO;  // What a short read means.
  const ssize_t count =
      pread(file_.get(), data.data(), data.size(), static_cast<off_t>(offset.value));
  return count == std::ssize(data) ? Status() : file_error("reading", path_);
}

}  // namespace bcache
