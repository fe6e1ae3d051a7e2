#include "engine/io/aio_device.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>

#include <array>
#include <bit>
#include <sstream>
#include <thread>

#include "engine/base/checksum.h"
#include "engine/base/text.h"
#include "engine/io/holder.h"
#include "engine/io/storage.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// A file is kept to one user by an exclusive flock, and a block device by O_EXCL. The flock on a
// block device is shared, since udev waits for one.
//
// Locks belong to an inode, but storage can have many: a file and the loop devices over it, or a
// disk and its partitions. So a block device takes two more locks on the base under it:
//
// - one on its range of bytes, which keeps out other block devices that overlap it;
// - if the base is a file, a shared flock, which keeps out whoever names that file itself.
//
// The base may be out of reach, as in a container that has only a loop device. So every user also
// lists its storage in /proc/locks, which shows OFD locks across all users and namespaces.
struct LockedFile {
  FileDescriptor file;
  FileDescriptor base;
};

// Locks from here on stand for storage; see `list_as_taken`.
constexpr ByteCount kListings(1ULL << 61);

// For F_OFD_SETLK and F_OFD_GETLK.
struct flock lock_on(ByteRange range, short type) {
  struct flock lock {};
  lock.l_type = type;
  lock.l_start = static_cast<off_t>(range.begin.value);
  lock.l_len = static_cast<off_t>(range.length().value);
  return lock;
}

// False if another holds any of the range. A write lock would need the base open for writing, and
// closing that makes udev rescan a disk. So this takes a read lock, and then looks for others.
bool lock_range(const FileDescriptor& base, ByteRange range) {
  if (range.empty()) return true;
  struct flock lock = lock_on(range.intersect({0_B, kListings}), F_RDLCK);
  if (fcntl(base.get(), F_OFD_SETLK, &lock) != 0) return errno != EAGAIN && errno != EACCES;
  lock.l_type = F_WRLCK;
  return fcntl(base.get(), F_OFD_GETLK, &lock) != 0 || lock.l_type == F_UNLCK;
}

int count_listings(ByteRange range) {
  std::istringstream table(read_kernel_file("/proc/locks"));
  int count = 0;
  for (std::string line; std::getline(table, line);) {
    std::string skipped;
    std::string kind;
    uint64_t first = 0;
    uint64_t last = 0;
    std::istringstream(line) >> skipped >> kind >> skipped >> skipped >> skipped >> skipped >>
        first >> last;
    count += kind == "OFDLCK" && ByteCount(first) >= kListings && first < range.end.value &&
             last >= range.begin.value;
  }
  return count;
}

// Locks a byte of `file` for each sector of its storage, from a place that the base decides.
// False if any other file of this host has a lock there.
bool list_as_taken(const FileDescriptor& file, const std::string& path) {
  const std::optional<Storage> storage = Storage::of(path);
  if (!storage) return true;
  const ByteRange used = storage->range.first(ByteCount(lseek(file.get(), 0, SEEK_END)));
  const std::string name = storage->base_name();
  const ByteCount place =
      kListings + ByteCount(crc64(0, ByteVector(name.begin(), name.end()))) % kListings;
  const auto range = ByteRange::at(place + ByteCount(used.begin / kSectorSize),
                                   ByteCount(used.length() / kSectorSize));
  if (range.empty()) return true;
  if (count_listings(range) > 0) return false;
  const struct flock lock = lock_on(range, F_RDLCK);
  return fcntl(file.get(), F_OFD_SETLK, &lock) != 0 || count_listings(range) <= 1;
}

// Holds no descriptor if the base is out of reach: a user may be given a partition and not its
// disk.
Result<FileDescriptor> lock_base(const std::string& path) {
  const std::optional<Storage> storage = Storage::reachable_from(path);
  if (!storage) return FileDescriptor();
  FileDescriptor base(open(storage->base_path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat facts {};
  if (!base || fstat(base.get(), &facts) != 0 || !same_file(facts, storage->base)) {
    return FileDescriptor();
  }
  const bool is_held_whole =
      S_ISREG(facts.st_mode) && flock(base.get(), LOCK_SH | LOCK_NB) != 0 && errno == EWOULDBLOCK;
  if (is_held_whole || !lock_range(base, storage->range)) {
    return Error::from_errno(EBUSY, "locking " + printable(storage->base_path));
  }
  return base;
}

// EBUSY if a lock is taken.
Result<LockedFile> try_open(const std::string& path, Access access, bool block_device) {
  const bool locked = access != Access::kUnlockedReadOnly;
  // O_EXCL keeps out mounts, md and LVM, which take no flock.
  const int flags = (access == Access::kExclusive ? O_RDWR : O_RDONLY) | O_CLOEXEC |
                    (locked && block_device ? O_EXCL : 0);
  FileDescriptor file(open(path.c_str(), flags));
  if (!file) return file_error("opening", path);
  if (!locked) return LockedFile{std::move(file), {}};
  if (flock(file.get(), (block_device ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
    if (errno == EWOULDBLOCK) errno = EBUSY;
    return file_error("locking", path);
  }
  if (!list_as_taken(file, path)) return Error::from_errno(EBUSY, "locking " + printable(path));
  Result<FileDescriptor> base = block_device ? lock_base(path) : FileDescriptor();
  TRY(base);
  return LockedFile{std::move(file), std::move(*base)};
}

Status refuse_if_held(const std::string& path) {
  const std::optional<Holder> holder = find_holder(path);
  if (!holder) return {};
  return Error{EBUSY, fmt::format("{} is in use by process {} ({}); stop it, or wait until it "
                                  "has finished",
                                  printable(path), holder->pid, printable(holder->command))};
}

// A lock that no process is seen to hold is often about to go: it is udev's, rereading a disk,
// or that of a killed server whose last writes are still in flight.
Result<LockedFile> open_patiently(const std::string& path, Access access, bool block_device) {
  if (access != Access::kUnlockedReadOnly) {
    // Another program may have locked only a loop device.
    const std::optional<Storage> storage = Storage::of(path);
    if (storage && storage->is_looped()) TRY(refuse_if_held(path));
  }
  const auto deadline = std::chrono::steady_clock::now() + 1s;
  for (;;) {
    Result<LockedFile> file = try_open(path, access, block_device);
    if (file || file.error().code != EBUSY) return file;
    TRY(refuse_if_held(path));
    if (std::chrono::steady_clock::now() >= deadline) {
      return Error{
          EBUSY,
          fmt::format("{} is in use{} by a process that is hidden from this one", printable(path),
                      block_device ? ": mounted, part of another device, or held" : "")};
    }
    std::this_thread::sleep_for(50ms);
  }
}

Result<AioDevice::Shape> shape_of_block_device(int fd, const std::string& path) {
  uint64_t size = 0;
  int logical = 0;
  unsigned physical = 0;
  if (ioctl(fd, BLKGETSIZE64, &size) != 0 || ioctl(fd, BLKSSZGET, &logical) != 0 ||
      ioctl(fd, BLKPBSZGET, &physical) != 0) {
    return file_error("measuring", path);
  }
  const ByteCount alignment(logical);
  if (alignment > kBufferAlignment) {
    return Error{EINVAL, fmt::format("{} has sectors of {}; a cache needs 4 KiB or less",
                                     printable(path), human_size(alignment))};
  }
  return AioDevice::Shape{true, ByteCount(size).round_down(alignment), alignment,
                          std::clamp(ByteCount(physical), alignment, kBufferAlignment)};
}

// What O_DIRECT needs on this file, or 0 if the filesystem cannot do it with our buffers.
ByteCount direct_alignment([[maybe_unused]] int fd) {
#ifdef STATX_DIOALIGN
  struct statx facts {};
  if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &facts) == 0 &&
      (facts.stx_mask & STATX_DIOALIGN) != 0) {
    const ByteCount needed(std::max(facts.stx_dio_offset_align, facts.stx_dio_mem_align));
    return needed && needed <= kBufferAlignment ? std::max(needed, kSectorSize) : 0_B;
  }
#endif
  return kBufferAlignment;
}

Result<AioDevice::Shape> shape_of_file(int fd, const std::string& path, bool direct) {
  const off_t size = lseek(fd, 0, SEEK_END);
  struct statvfs filesystem {};
  if (size < 0 || fstatvfs(fd, &filesystem) != 0) return file_error("measuring", path);
  const ByteCount alignment = direct ? direct_alignment(fd) : kSectorSize;
  const ByteCount block(std::bit_floor(filesystem.f_bsize));
  return AioDevice::Shape{false, ByteCount(size).round_down(alignment), alignment,
                          std::clamp(block, alignment, kBufferAlignment)};
}

Error transfer_error(int code, const Transfer& transfer, Direction direction,
                     const std::string& path) {
  return Error::from_errno(
      code,
      fmt::format("{} {} at offset {} of {}", direction == Direction::kRead ? "reading" : "writing",
                  human_size(size_of(transfer.data)), transfer.offset.value, printable(path)));
}

}  // namespace

Result<std::unique_ptr<AioDevice>> AioDevice::open(const std::string& path, Access access) {
  struct stat facts {};
  if (stat(path.c_str(), &facts) != 0) return file_error("opening", path);
  const bool block_device = S_ISBLK(facts.st_mode);
  if (!block_device && !S_ISREG(facts.st_mode)) {
    return Error{EINVAL, printable(path) + " is neither a block device nor a regular file"};
  }
  Result<LockedFile> opened = open_patiently(path, access, block_device);
  TRY(opened);
  const int fd = opened->file.get();
  const bool direct = (block_device || direct_alignment(fd)) && fcntl(fd, F_SETFL, O_DIRECT) == 0;
  const Result<Shape> shape =
      block_device ? shape_of_block_device(fd, path) : shape_of_file(fd, path, direct);
  TRY(shape);
  return std::unique_ptr<AioDevice>(
      new AioDevice(path, std::move(opened->file), std::move(opened->base), *shape, direct));
}

AioDevice::AioDevice(std::string path, FileDescriptor file, FileDescriptor base, Shape shape,
                     bool direct)
    : path_(std::move(path)),
      file_(std::move(file)),
      base_(std::move(base)),
      shape_(shape),
      size_(shape.size),
      direct_(direct) {}

template <typename Request>
Status AioDevice::transfer(std::span<const Request> requests, Direction direction) {
  if (requests.size() == 1) {
    // One system call, where a batch takes two.
    Transfer only{requests[0].offset, requests[0].data, 0_B};
    return finish(only, direction);
  }
  std::vector<Transfer> transfers;
  transfers.reserve(requests.size());
  for (const Request& request : requests) transfers.push_back({request.offset, request.data, 0_B});
  if (direct_) run_aio_batch(file_.get(), direction, transfers);
  for (Transfer& each : transfers) TRY(finish(each, direction));
  return {};
}

// Does what is left of a transfer, which also finds the reason for one that came up short.
Status AioDevice::finish(Transfer& transfer, Direction direction) {
  while (transfer.error == 0 && transfer.done < size_of(transfer.data)) {
    const size_t length = transfer.data.size() - transfer.done.value;
    const auto offset = static_cast<off_t>((transfer.offset + transfer.done).value);
    const ssize_t count = direction == Direction::kRead
                              ? pread(file_.get(), transfer.resume_address(), length, offset)
                              : pwrite(file_.get(), transfer.resume_address(), length, offset);
    if (count > 0) {
      transfer.done += ByteCount(count);
    } else if (count == 0 || errno != EINTR) {
      transfer.error = count == 0 ? EIO : errno;
    }
  }
  if (transfer.error == 0) return {};
  TRY(check_length());
  return transfer_error(transfer.error, transfer, direction, path_);
}

Status AioDevice::read(std::span<const DeviceRead> requests) {
  return transfer(requests, Direction::kRead);
}

Status AioDevice::write(std::span<const DeviceWrite> requests) {
  for (const DeviceWrite& request : requests) {
    const ByteCount end = request.offset + size_of(request.data);
    INVARIANT(end <= size());
    // A write to the very end would hide a truncation from the next flush.
    if (end == size() || truncated_) TRY(check_length());
  }
  return transfer(requests, Direction::kWrite);
}

Status AioDevice::flush() {
  if (has_lost_flush_.exchange(false))
    return Error::from_errno(EIO, "flushing " + printable(path_));
  // No second try: the kernel reports a failed write once, and then calls its pages clean.
  if (fdatasync(file_.get()) != 0) return file_error("flushing", path_);
  return check_length();
}

Status AioDevice::check_length() {
  if (shape_.block_device) return {};
  const ByteCount expected = size();  // First, since `extend` may be under way.
  const off_t length = lseek(file_.get(), 0, SEEK_END);
  if (length < 0) return file_error("measuring", path_);
  if (ByteCount(length) < expected) truncated_ = true;
  if (!truncated_) return {};
  return Error{EIO, fmt::format("{} was truncated while in use; it had {}", printable(path_),
                                human_size(size()))};
}

Status AioDevice::extend(ByteCount wanted) {
  TRY(check_length());
  const off_t end = lseek(file_.get(), 0, SEEK_END);
  if (end < 0) return file_error("measuring", path_);
  ByteCount length(end);
  const auto storage = base_ && length > size() ? Storage::reachable_from(path_) : std::nullopt;
  if (storage && !lock_range(base_, storage->range)) {
    return Error{EBUSY, printable(path_) +
                            " has grown into storage that another process is using; stop that "
                            "process, or shrink the device again"};
  }
  if (!shape_.block_device && wanted > length) {
    const auto more = static_cast<off_t>((wanted - length).value);
    const bool extended = fallocate(file_.get(), 0, end, more) == 0 ||
                          (errno == EOPNOTSUPP && ftruncate(file_.get(), end + more) == 0);
    if (!extended) {
      const Error error = file_error(fmt::format("allocating {} for", human_size(wanted)), path_);
      // Gives back what was allocated before the space ran out.
      return ftruncate(file_.get(), end) == 0 ? error : file_error("truncating", path_);
    }
    length = wanted;
  }
  // On a descriptor of its own, so that an error is still reported to the cache's next flush.
  const FileDescriptor again(
      ::open(fmt::format("/proc/self/fd/{}", file_.get()).c_str(), O_RDONLY | O_CLOEXEC));
  if (!shape_.block_device && fsync((again ? again : file_).get()) != 0) {
    // After nbdkit's -u the file cannot be opened again, and then that flush has to be told.
    if (!again) has_lost_flush_ = true;
    return file_error("syncing", path_);
  }
  size_ = std::max(size(), length.round_down(shape_.alignment));
  return {};
}

bool AioDevice::copies_on_write() const {
  struct statfs filesystem {};
  int flags = 0;
  return !shape_.block_device && fstatfs(file_.get(), &filesystem) == 0 &&
         static_cast<uint32_t>(filesystem.f_type) == BTRFS_SUPER_MAGIC &&
         ioctl(file_.get(), FS_IOC_GETFLAGS, &flags) == 0 && (flags & FS_NOCOW_FL) == 0;
}

Status AioDevice::stop_copying_on_write() {
  if (!copies_on_write()) return {};
  struct stat facts {};
  int flags = 0;
  if (fstat(file_.get(), &facts) != 0 || ioctl(file_.get(), FS_IOC_GETFLAGS, &flags) != 0)
    return file_error("examining", path_);
  // btrfs takes the flag only for an empty file that has no flag about compression. It refuses any
  // user but the owner, whose cache then works as one that was copied there.
  flags &= ~(FS_COMPR_FL | FS_NOCOMP_FL);
  if (ioctl(file_.get(), FS_IOC_SETFLAGS, &flags) != 0) return {};
  flags |= FS_NOCOW_FL;
  if (ftruncate(file_.get(), 0) != 0 || ioctl(file_.get(), FS_IOC_SETFLAGS, &flags) != 0 ||
      ftruncate(file_.get(), facts.st_size) != 0 ||
      (facts.st_blocks != 0 && fallocate(file_.get(), 0, 0, facts.st_size) != 0 &&
       errno != ENOSPC) ||
      fsync(file_.get()) != 0) {
    return file_error("turning off copy-on-write for", path_);
  }
  return {};
}

// SEEK_HOLE would walk the written extents to the file's end.
bool AioDevice::is_unwritten(ByteCount offset) {
  if (shape_.block_device) return false;
  alignas(fiemap) std::array<uint8_t, sizeof(fiemap) + sizeof(fiemap_extent)> query{};
  auto* map = reinterpret_cast<fiemap*>(query.data());
  map->fm_start = offset.value;
  map->fm_length = 1;
  map->fm_extent_count = 1;
  return ioctl(file_.get(), FS_IOC_FIEMAP, map) == 0 &&
         (map->fm_mapped_extents == 0 ||
          (map->fm_extents[0].fe_flags & FIEMAP_EXTENT_UNWRITTEN) != 0);
}

Status AioDevice::discard(ByteRange range) {
  bool done = false;
  if (shape_.block_device) {
    std::array<uint64_t, 2> extent = {range.begin.value, range.length().value};
    done = ioctl(file_.get(), BLKDISCARD, extent.data()) == 0;
  } else {
    const auto allocate = [&](int mode) {
      return fallocate(file_.get(), mode | FALLOC_FL_KEEP_SIZE,
                       static_cast<off_t>(range.begin.value),
                       static_cast<off_t>(range.length().value)) == 0;
    };
    // The space is claimed again at once, so that the filesystem cannot give it away.
    done = allocate(FALLOC_FL_PUNCH_HOLE) && allocate(0);
  }
  if (done || errno == EOPNOTSUPP) return {};
  return file_error("discarding part of", path_);
}

}  // namespace bcache
