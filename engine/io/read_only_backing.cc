#include "engine/io/read_only_backing.h"

#include <fcntl.h>

#include "engine/io/file.h"

namespace bcache {
namespace {

class FileToRead final : public ReadOnlyBacking {
 public:
  FileToRead(std::string path, FileDescriptor file, ByteCount size)
      : ReadOnlyBacking({.size = size}, std::bind_front(&FileToRead::read_at, this)),
        path_(std::move(path)),
        file_(std::move(file)) {}

  BackingInfo info() const override {
    BackingInfo info = ReadOnlyBacking::info();
    info.can_report_holes = true;
    return info;
  }

  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency /*urgency*/) override {
    ByteRange& range = query.range;
    const auto start = static_cast<off_t>(range.begin.value);
    const off_t data = lseek(file_.get(), start, SEEK_DATA);
    const bool is_hole = data > start || (data < 0 && errno == ENXIO);
    const off_t end = is_hole ? data : lseek(file_.get(), start, SEEK_HOLE);
    if (end > start) range.end = std::min(range.end, ByteCount(end));
    return std::vector<Allocation>{{range, is_hole, is_hole}};
  }

 private:
  Status read_at(ByteCount offset, Bytes data) {
    errno = EIO;  // What a short read means.
    const ssize_t count =
        pread(file_.get(), data.data(), data.size(), static_cast<off_t>(offset.value));
    return count == std::ssize(data) ? Status() : file_error("reading", path_);
  }

  const std::string path_;
  const FileDescriptor file_;
};

}  // namespace

Result<std::shared_ptr<Backing>> open_file_to_read(const std::string& path) {
  FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return file_error("opening", path);
  const off_t size = lseek(file.get(), 0, SEEK_END);
  if (size < 0) return file_error("measuring", path);
  return std::shared_ptr<Backing>(
      std::make_shared<FileToRead>(path, std::move(file), ByteCount(size)));
}

}  // namespace bcache
