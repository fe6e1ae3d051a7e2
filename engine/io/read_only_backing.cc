#include "engine/io/read_only_backing.h"

#include <fcntl.h>

#include "engine/io/file.h"

namespace bcache {

Result<std::shared_ptr<Backing>> open_file_to_read(const std::string& path) {
  FileDescriptor opened(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!opened) return file_error("opening", path);
  const off_t size = lseek(opened.get(), 0, SEEK_END);
  if (size < 0) return file_error("measuring", path);
  const auto read = [path, file = std::make_shared<FileDescriptor>(std::move(opened))](
                        ByteCount offset, Bytes data) {
    errno = EIO;  // What a short read means.
    const ssize_t count =
        pread(file->get(), data.data(), data.size(), static_cast<off_t>(offset.value));
    return count == std::ssize(data) ? Status() : file_error("reading", path);
  };
  return std::shared_ptr<Backing>(
      std::make_shared<ReadOnlyBacking>(BackingInfo{.size = ByteCount(size)}, read));
}

}  // namespace bcache
