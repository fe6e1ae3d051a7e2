#include "filter/identity/host_lock.h"

#include <fcntl.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr uint64_t kParts = uint64_t{1} << 21;
constexpr uint64_t kDisks = uint64_t{1} << 40;

// qemu shares a lock on a byte for each thing that it does, and on another for each that it
// forbids.
constexpr uint64_t kReads = 100;
constexpr uint64_t kWrites = 101;
constexpr uint64_t kForbids = 100;  // Added to either.
// Each of our servers shares one byte from here on, by the part that it serves.
constexpr uint64_t kFirstPart = 4096;

struct flock range_lock(int type, uint64_t start, uint64_t length) {
  struct flock lock {};
  lock.l_type = static_cast<short>(type);
  lock.l_start = static_cast<off_t>(start);
  lock.l_len = static_cast<off_t>(length);
  return lock;
}

// Any other failure is that of a filesystem without locks, or of a file that is not open.
bool try_lock(const FileDescriptor& file, int type, uint64_t start, uint64_t length = 1) {
  struct flock lock = range_lock(type, start, length);
  return fcntl(file.get(), F_OFD_SETLK, &lock) == 0 || (errno != EAGAIN && errno != EACCES);
}

bool others_hold(const FileDescriptor& file, uint64_t start, uint64_t length = 1) {
  struct flock lock = range_lock(F_WRLCK, start, length);
  return fcntl(file.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

// Servers of different parts share a file, and the first of them has kept all others out.
bool is_shared_by_parts(const FileDescriptor& file, uint64_t part) {
  return part != 0 && others_hold(file, kFirstPart, kParts) && !others_hold(file, kFirstPart) &&
         !others_hold(file, kFirstPart + part % kParts);
}

Error in_the_way(std::string_view other, LockMode mode) {
  return {EBUSY, "the backing is in use: " + std::string(other) +
                     (mode == LockMode::kShared ? " writes to it"
                                                : " has it open, and a writer must have it alone") +
                     ". Connect to that, or stop it first"};
}

}  // namespace

Status LockFile::open(const std::string& state_directory) {
  const std::string path = state_directory + "/locks";
  FileDescriptor file(::open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!file) return file_error("opening", path);
  file_ = std::move(file);
  return {};
}

HostLock::HostLock(LockFile& lock_file, std::vector<Place> places, const std::vector<File>& files)
    : lock_file_(lock_file), places_(std::move(places)) {
  for (const File& file : files) files_.push_back({file});
}

Status HostLock::take(LockMode mode) {
  const std::lock_guard turn(gate_);
  if (mode <= mode_ && mode != LockMode::kNone) return {};
  Status taken = set(mode);
  if (taken) mode_ = mode;
  if (!taken) set(mode_).ignore();  // Giving up a lock cannot fail.
  return taken;
}

Status HostLock::set(LockMode mode) {
  TRY(lock_places(mode));
  for (OpenFile& file : files_) TRY(lock_file(file, mode));
  return {};
}

Status HostLock::lock_places(LockMode mode) {
  const Lock lock(lock_file_.mutex_);
  auto& taken = lock_file_.taken_;
  const auto is_taken = [&](Place place) { return taken.contains({place.disk, place.part}); };
  if (!has_places_ && mode == LockMode::kNone) return {};
  if (!has_places_ && std::ranges::any_of(places_, is_taken))
    return Error{EBUSY, "the backing is in use under another export name"};
  has_places_ = mode != LockMode::kNone;
  const int type = mode == LockMode::kExclusive ? F_WRLCK : has_places_ ? F_RDLCK : F_UNLCK;
  bool is_free = true;
  for (const Place place : places_) {
    has_places_ ? void(taken.insert({place.disk, place.part}))
                : void(taken.erase({place.disk, place.part}));
    // A part is one byte of its disk's range.
    is_free &=
        try_lock(lock_file_.file_, type, place.disk % kDisks * 2 * kParts + place.part % kParts,
                 place.part == 0 ? kParts : 1);
  }
  return is_free ? Status() : in_the_way("another server on this host", mode);
}

Status HostLock::lock_file(OpenFile& file, LockMode mode) {
  FileDescriptor& descriptor = file.descriptor;
  if (mode == LockMode::kNone) {
    descriptor = {};
    return {};
  }
  if (!descriptor) {
    // Without O_CREAT, O_EXCL means something only for a block device.
    constexpr int kFlags = O_RDONLY | O_CLOEXEC | O_NONBLOCK;
    descriptor = FileDescriptor(open(file.path.c_str(), kFlags | O_EXCL));
    const bool is_claimed = !descriptor && errno == EBUSY;
    if (is_claimed) descriptor = FileDescriptor(open(file.path.c_str(), kFlags));
    // The plugin complains of its own files, and the file of a loop device may be another user's.
    if (!descriptor)
      return errno == EACCES || errno == ENOENT ? Status() : file_error("locking", file.path);
    if (is_claimed && !others_hold(descriptor, kFirstPart, kParts)) {
      return Error{EBUSY, "the backing is in use: " + printable(file.path) +
                              " is mounted, or held by Linux's bcache, LVM, RAID or another "
                              "program. Release it first"};
    }
  }
  // Each takes its own locks before it looks for the other's, so two never both succeed.
  const bool writes = mode == LockMode::kExclusive;
  bool is_free = try_lock(descriptor, F_RDLCK, kFirstPart + file.part % kParts);
  for (const uint64_t byte : {kReads, kForbids + kWrites})
    is_free &= try_lock(descriptor, F_RDLCK, byte);
  for (const uint64_t byte : {kWrites, kForbids + kReads})
    is_free &= try_lock(descriptor, writes ? F_RDLCK : F_UNLCK, byte);
  const bool conflicts =
      others_hold(descriptor, kWrites) || others_hold(descriptor, kForbids + kReads) ||
      (writes && (others_hold(descriptor, kReads) || others_hold(descriptor, kForbids + kWrites)));
  if (is_free && (!conflicts || is_shared_by_parts(descriptor, file.part))) return {};
  return in_the_way(
      others_hold(descriptor, kFirstPart, kParts) ? "another server" : "qemu or another program",
      mode);
}

}  // namespace bcache
