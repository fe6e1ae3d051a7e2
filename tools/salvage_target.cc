#include "tools/salvage_target.h"

#include <fcntl.h>

#include "engine/io/file.h"
#include "engine/io/signatures.h"
#include "tools/console.h"
#include "tools/nbd_client.h"

namespace bcache {
namespace {

// What files and NBD servers have in common.
class SalvageTarget : public Backing {
 public:
  BackingInfo info() const final { return info_; }
  Status trim(ByteRange /*range*/, Urgency /*urgency*/) final { return {}; }
  Result<std::vector<Allocation>> block_status(StatusQuery query, Urgency /*urgency*/) final {
    return std::vector<Allocation>{{query.range}};
  }

 protected:
  explicit SalvageTarget(const BackingInfo& info) : info_(info) {}

  Status write_zeroes(ByteRange range) {
    const ByteVector zeroes(std::min(range.length(), info_.maximum_block).value);
    while (!range.empty()) {
      const ByteRange part = range.first(size_of(zeroes));
      TRY(write(part.begin, slice(ConstBytes(zeroes), 0_B, part.length()), Urgency::kClient));
      range.begin = part.end;
    }
    return {};
  }

 private:
  const BackingInfo info_;
};

class FileTarget final : public SalvageTarget {
 public:
  FileTarget(std::string path, FileDescriptor file, ByteCount size)
      : SalvageTarget({.size = size}), path_(std::move(path)), file_(std::move(file)) {}

  Status read(ByteCount offset, Bytes data, Urgency /*urgency*/) override {
    return transfer(pread, "reading", offset, data);
  }
  Status write(ByteCount offset, ConstBytes data, Urgency /*urgency*/) override {
    return transfer(pwrite, "writing", offset, data);
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency /*urgency*/) override {
    const int how = flags.may_trim ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE;
    if (fallocate(file_.get(), how | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(range.begin.value),
                  static_cast<off_t>(range.length().value)) == 0) {
      return {};
    }
    return write_zeroes(range);
  }
  Status flush() override {
    return fsync(file_.get()) == 0 ? Status() : file_error("flushing", path_);
  }

 private:
  template <typename Call, typename Data>
  Status transfer(Call call, std::string_view doing, ByteCount offset, Data data) {
    while (!data.empty()) {
      const ssize_t done =
          call(file_.get(), data.data(), data.size(), static_cast<off_t>(offset.value));
      if (done == 0) errno = EIO;
      if (done <= 0) return file_error(doing, path_);
      data = data.subspan(static_cast<size_t>(done));
      offset += ByteCount(static_cast<uint64_t>(done));
    }
    return {};
  }

  const std::string path_;
  const FileDescriptor file_;
};

class NbdTarget final : public SalvageTarget {
 public:
  NbdTarget(NbdHandle nbd, const BackingInfo& info) : SalvageTarget(info), nbd_(std::move(nbd)) {}

  Status read(ByteCount offset, Bytes data, Urgency /*urgency*/) override {
    return nbd_outcome(nbd_pread(nbd_.get(), data.data(), data.size(), offset.value, 0));
  }
  Status write(ByteCount offset, ConstBytes data, Urgency /*urgency*/) override {
    return nbd_outcome(nbd_pwrite(nbd_.get(), data.data(), data.size(), offset.value, 0));
  }
  Status zero(ByteRange range, ZeroFlags flags, Urgency /*urgency*/) override {
    if (nbd_can_zero(nbd_.get()) != 1) return write_zeroes(range);
    return nbd_outcome(nbd_zero(nbd_.get(), range.length().value, range.begin.value,
                                flags.may_trim ? 0 : LIBNBD_CMD_FLAG_NO_HOLE));
  }
  Status flush() override {
    return nbd_can_flush(nbd_.get()) == 1 ? nbd_outcome(nbd_flush(nbd_.get(), 0)) : Status();
  }

 private:
  const NbdHandle nbd_;
};

SalvageDestination destination_of(const std::shared_ptr<Backing>& target, int file) {
  const auto read = [&](ByteCount offset, Bytes data) -> Status {
    for (ByteRange rest = ByteRange::at(0_B, size_of(data)); !rest.empty();) {
      const ByteRange part = rest.first(target->info().maximum_block);
      TRY(target->read(offset + part.begin, slice(data, part.begin, part.length()),
                       Urgency::kClient));
      rest.begin = part.end;
    }
    return {};
  };
  return {target, is_blank(target->info().size, file, read)};
}

Result<SalvageDestination> open_nbd_target(const std::string& uri) {
  Result<NbdHandle> connected = connect_to_nbd(uri);
  TRY(connected);
  NbdHandle nbd = std::move(*connected);
  if (nbd_is_read_only(nbd.get()) != 0) return Error{EROFS, "the target is read-only"};
  const int64_t size = nbd_get_size(nbd.get());
  TRY(nbd_outcome(size));
  BackingInfo info{.size = ByteCount(static_cast<uint64_t>(size))};
  if (const int64_t least = nbd_get_block_size(nbd.get(), LIBNBD_SIZE_MINIMUM); least > 0) {
    info.minimum_block = ByteCount(static_cast<uint64_t>(least));
  }
  if (const int64_t most = nbd_get_block_size(nbd.get(), LIBNBD_SIZE_MAXIMUM); most > 0) {
    info.maximum_block = std::min(info.maximum_block, ByteCount(static_cast<uint64_t>(most)));
  }
  return destination_of(std::make_shared<NbdTarget>(std::move(nbd), info), -1);
}

Result<FileDescriptor> create_image(const std::string& path, ByteCount size) {
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return file_error("creating", path);
  if (ftruncate(file.get(), static_cast<off_t>(size.value)) != 0) {
    const Error error = file_error("sizing", path);
    unlink(path.c_str());
    return error;
  }
  TRY(sync_parent_directory(path));
  print_notice("created " + path + ", which gets the dirty data and nothing of the backing's");
  return file;
}

Result<SalvageDestination> open_file_target(const std::string& path, ByteCount size) {
  // Without O_CREAT, O_EXCL refuses a block device that is mounted, and means nothing otherwise.
  Result<FileDescriptor> file = FileDescriptor(open(path.c_str(), O_RDWR | O_EXCL | O_CLOEXEC));
  if (!*file) file = errno == ENOENT ? create_image(path, size) : file_error("opening", path);
  TRY(file);
  const int descriptor = file->get();
  const off_t end = lseek(descriptor, 0, SEEK_END);
  if (end < 0) return file_error("measuring", path);
  return destination_of(std::make_shared<FileTarget>(path, std::move(*file), ByteCount(end)),
                        descriptor);
}

}  // namespace

Result<SalvageDestination> open_salvage_target(const std::string& name, ByteCount size) {
  const bool is_uri = name.starts_with("nbd") && name.find("://") != std::string::npos;
  return is_uri ? open_nbd_target(name) : open_file_target(name, size);
}

}  // namespace bcache
