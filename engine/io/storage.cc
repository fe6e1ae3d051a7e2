#include "engine/io/storage.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/loop.h>
#include <linux/major.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

#include <cstdlib>
#include <filesystem>

#include "engine/io/file.h"

namespace bcache {
namespace {

uint64_t kernel_number(const std::string& path) {
  return std::strtoull(read_kernel_file(path).c_str(), nullptr, 10);
}

constexpr ByteRange kWholeStorage{0_B, ByteCount(UINT64_MAX)};

// From a file of sysfs that holds "major:minor".
std::optional<dev_t> kernel_device(const std::string& path) {
  const std::string text = read_kernel_file(path);
  const size_t colon = text.find(':');
  if (colon == std::string::npos) return std::nullopt;
  return makedev(std::stoul(text), std::stoul(text.substr(colon + 1)));
}

// The node that the kernel gives a block device. Empty if it is unknown.
std::string node_of(dev_t device) {
  constexpr std::string_view kField = "\nDEVNAME=";
  const std::string facts = read_kernel_file(sysfs_directory(device) + "uevent");
  const size_t field = facts.find(kField);
  if (field == std::string::npos) return {};
  const size_t name = field + kField.size();
  return "/dev/" + facts.substr(name, facts.find('\n', name) - name);
}

bool leads_to(const std::string& path, const struct stat& wanted) {
  struct stat found {};
  return stat(path.c_str(), &found) == 0 && same_file(found, wanted);
}

// What is under a loop device, from where the device begins. Only the device itself knows that for
// certain: the path in sysfs may lead nowhere, or elsewhere. A user who may not open it has no
// more.
std::optional<Storage> under_loop(const Storage& loop) {
  if (major(loop.base.st_rdev) != LOOP_MAJOR) return std::nullopt;
  const std::string directory = sysfs_directory(loop.base.st_rdev) + "loop/";
  Storage file{{}, read_kernel_file(directory + "backing_file"), kWholeStorage};
  const bool exists = stat(file.base_path.c_str(), &file.base) == 0;
  const FileDescriptor device(open(loop.base_path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  loop_info64 info{};
  if (ioctl(device.get(), LOOP_GET_STATUS64, &info) != 0) {
    file.range.begin = ByteCount(kernel_number(directory + "offset"));
    return exists ? std::optional(file) : std::nullopt;
  }
  struct stat inode {};
  inode.st_mode = info.lo_rdevice != 0 ? S_IFBLK : S_IFREG;
  inode.st_dev = info.lo_device;
  inode.st_ino = info.lo_inode;
  inode.st_rdev = info.lo_rdevice;
  if (!exists || !same_file(file.base, inode)) file = {inode, "", kWholeStorage};
  file.range.begin = ByteCount(info.lo_offset);
  return file;
}

// Replaces a partition by its disk, or a loop device by its file. False if it is neither.
bool look_through(Storage& storage, bool needs_path) {
  if (!S_ISBLK(storage.base.st_mode)) return false;
  const std::string directory = sysfs_directory(storage.base.st_rdev);
  // A container may have no sysfs.
  const ByteCount size = to_bytes(Sector(kernel_number(directory + "size")));
  const ByteRange inside = storage.range.intersect({0_B, size ? size : ByteCount(1ULL << 50)});
  ByteCount start;
  if (kernel_number(directory + "partition") != 0) {
    const std::optional<dev_t> disk = kernel_device(directory + "../dev");
    if (!disk) return false;
    storage.base.st_rdev = *disk;  // The partition's node answers for a loop device too.
    start = to_bytes(Sector(kernel_number(directory + "start")));
  } else {
    const std::optional<Storage> file = under_loop(storage);
    if (!file || (needs_path && file->base_path.empty())) return false;
    storage = *file;
    start = file->range.begin;
  }
  storage.range = ByteRange::at(start + inside.begin, inside.length());
  return true;
}

// The bound is for a loop device whose file's path has come to lead to the device itself.
constexpr int kDeepestStack = 16;

Storage look_through_all(Storage storage, bool needs_path) {
  for (int depth = 0; depth < kDeepestStack; ++depth) {
    if (S_ISBLK(storage.base.st_mode) && storage.base_path.empty()) {
      const std::string node = node_of(storage.base.st_rdev);
      if (leads_to(node, storage.base)) storage.base_path = node;
    }
    if (!look_through(storage, needs_path)) break;
  }
  if (S_ISBLK(storage.base.st_mode)) storage.base_path = node_of(storage.base.st_rdev);
  return storage;
}

std::optional<Storage> storage_at(const std::string& path, bool needs_path) {
  struct stat facts {};
  if (stat(path.c_str(), &facts) != 0) return std::nullopt;
  return look_through_all({facts, path, kWholeStorage}, needs_path);
}

}  // namespace

std::string filesystem_type(dev_t device) {
  const std::string mounts = read_kernel_file("/proc/self/mountinfo");
  const size_t line = mounts.find(fmt::format(" {}:{} ", major(device), minor(device)));
  const size_t dash = mounts.find(" - ", line);
  if (dash == std::string::npos) return {};
  return mounts.substr(dash + 3, mounts.find(' ', dash + 3) - (dash + 3));
}

bool is_in_memory(const std::string& path) {
  std::optional<Storage> storage = Storage::of(path);
  if (!storage) storage = Storage::of(std::filesystem::path(absolute_path(path)).parent_path());
  if (!storage) return false;
  // Only a filesystem on a block device has a major number.
  for (int depth = 0;
       depth < kDeepestStack && !S_ISBLK(storage->base.st_mode) && major(storage->base.st_dev) != 0;
       ++depth) {
    storage = Storage::of_block_device(storage->base.st_dev);
  }
  if (S_ISBLK(storage->base.st_mode))
    return storage->base_path.starts_with("/dev/ram") ||
           storage->base_path.starts_with("/dev/zram");
  const std::string type = filesystem_type(storage->base.st_dev);
  return type.ends_with("tmpfs") || type == "ramfs" || type == "rootfs";
}

std::string sysfs_directory(dev_t device) {
  return fmt::format("/sys/dev/block/{}:{}/", major(device), minor(device));
}

std::optional<Storage> Storage::of(const std::string& path) { return storage_at(path, false); }

std::optional<Storage> Storage::reachable_from(const std::string& path) {
  return storage_at(path, true);
}

Storage Storage::of_block_device(dev_t device) {
  struct stat facts {};
  facts.st_mode = S_IFBLK;
  facts.st_rdev = device;
  return look_through_all({facts, "", kWholeStorage}, false);
}

std::string Storage::base_name() const {
  return S_ISBLK(base.st_mode) ? std::to_string(base.st_rdev)
                               : fmt::format("{}:{}", base.st_dev, base.st_ino);
}

bool Storage::overlaps(const Storage& other) const {
  return same_file(base, other.base) && range.overlaps(other.range);
}

bool Storage::has_same_start(const Storage& other) const {
  return overlaps(other) && range.begin == other.range.begin;
}

bool Storage::is_looped() const {
  std::error_code error;
  for (std::filesystem::directory_iterator disk("/sys/block", error), end; !error && disk != end;
       disk.increment(error)) {
    if (access((disk->path() / "loop").c_str(), F_OK) != 0) continue;
    const std::optional<dev_t> device = kernel_device(disk->path() / "dev");
    if (device && overlaps(of_block_device(*device))) return true;
  }
  return false;
}

}  // namespace bcache
