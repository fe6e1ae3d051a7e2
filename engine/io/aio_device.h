// A block device or a regular file as a cache device: O_DIRECT, through libaio.
#pragma once

#include <atomic>
#include <memory>

#include "engine/io/aio_batch.h"
#include "engine/io/device.h"
#include "engine/io/file.h"

namespace bcache {

enum class Access {
  kExclusive,          // Locked against every other user, by any name of the same storage.
  kExclusiveReadOnly,  // The same lock; works on a device that has gone read-only.
  kUnlockedReadOnly,   // A server may be writing meanwhile.
};

// The lock and the device both survive a fork. Where a filesystem refuses O_DIRECT, I/O goes
// through the page cache: as safe, since a flush is an fdatasync either way, but slower.
class AioDevice final : public Device {
 public:
  // ENOENT if it is missing; EBUSY, naming the holder, if it is in use.
  static Result<std::unique_ptr<AioDevice>> open(const std::string& path, Access access);

  const std::string& name() const override { return path_; }
  ByteCount size() const override { return size_; }
  ByteCount alignment() const override { return shape_.alignment; }
  ByteCount block_size() const override { return shape_.block_size; }

  Status read(std::span<const DeviceRead> requests) override;
  Status write(std::span<const DeviceWrite> requests) override;
  // Fails for good once a file has been seen truncated.
  Status flush() override;
  Status discard(ByteRange range) override;
  bool is_unwritten(ByteCount offset) override;

  // Lengthens a file that is shorter than `wanted`, and learns of growth that others have made.
  Status extend(ByteCount wanted);

  // True of a file on btrfs without NOCOW. Overwriting it can take several times its size.
  bool copies_on_write() const;
  // Erases such a file, and leaves any other alone.
  Status stop_copying_on_write();

  // False when I/O goes through the page cache.
  bool is_direct() const { return direct_; }
  bool is_block_device() const { return shape_.block_device; }
  int descriptor() const { return file_.get(); }

  struct Shape {
    bool block_device = false;
    ByteCount size;
    ByteCount alignment;
    ByteCount block_size;
  };

 private:
  AioDevice(std::string path, FileDescriptor file, FileDescriptor base, Shape shape, bool direct);

  template <typename Request>
  Status transfer(std::span<const Request> requests, Direction direction);
  Status finish(Transfer& transfer, Direction direction);
  Status check_length();

  const std::string path_;
  const FileDescriptor file_;
  const FileDescriptor base_;  // Holds the lock on the file or disk under a block device.
  const Shape shape_;          // As it was opened.
  std::atomic<ByteCount> size_;
  const bool direct_;
  std::atomic<bool> truncated_ = false;
  std::atomic<bool> has_lost_flush_ = false;  // Its error was taken by `extend`.
};

}  // namespace bcache
