#include "engine/io/storage.h"

#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/statfs.h>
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

// Replaces a partition by its disk, or a loop device by its file. False if it is neither.
bool look_through(Storage& storage) {
  if (!S_ISBLK(storage.base.st_mode)) return false;
  const std::string directory = sysfs_directory(storage.base.st_rdev);
  ByteCount start;
  if (kernel_number(directory + "partition") != 0) {
    const std::optional<dev_t> disk = kernel_device(directory + "../dev");
    if (!disk) return false;
    storage.base.st_rdev = *disk;
    start = to_bytes(Sector(kernel_number(directory + "start")));
  } else {
    struct stat file {};
    const std::string path = read_kernel_file(directory + "loop/backing_file");
    if (stat(path.c_str(), &file) != 0) return false;
    storage.base = file;
    storage.base_path = path;
    start = ByteCount(kernel_number(directory + "loop/offset"));
  }
  const ByteRange inside =
      storage.range.intersect({0_B, to_bytes(Sector(kernel_number(directory + "size")))});
  storage.range = ByteRange::at(start + inside.begin, inside.length());
  return true;
}

Storage look_through_all(Storage storage) {
  // The bound is for a loop device whose file has since become a link to the device itself.
  constexpr int kDeepestStack = 16;
  for (int depth = 0; depth < kDeepestStack && look_through(storage); ++depth) {
  }
  if (S_ISBLK(storage.base.st_mode)) storage.base_path = node_of(storage.base.st_rdev);
  return storage;
}

bool is_memory(const Storage& storage) {
  if (S_ISBLK(storage.base.st_mode)) {
    return storage.base_path.starts_with("/dev/ram") || storage.base_path.starts_with("/dev/zram");
  }
  // Only a filesystem on a block device has a major number.
  if (major(storage.base.st_dev) != 0) {
    return is_memory(Storage::of_block_device(storage.base.st_dev));
  }
  struct statfs facts {};
  if (statfs(storage.base_path.c_str(), &facts) != 0) return false;
  const auto type = static_cast<uint32_t>(facts.f_type);
  return type == TMPFS_MAGIC || type == RAMFS_MAGIC;
}

}  // namespace

bool is_in_memory(const std::string& path) {
  std::optional<Storage> storage = Storage::of(path);
  if (!storage) storage = Storage::of(std::filesystem::path(absolute_path(path)).parent_path());
  return storage && is_memory(*storage);
}

std::string sysfs_directory(dev_t device) {
  return fmt::format("/sys/dev/block/{}:{}/", major(device), minor(device));
}

std::optional<Storage> Storage::of(const std::string& path) {
  struct stat facts {};
  if (stat(path.c_str(), &facts) != 0) return std::nullopt;
  return look_through_all({facts, path, kWholeStorage});
}

Storage Storage::of_block_device(dev_t device) {
  struct stat facts {};
  facts.st_mode = S_IFBLK;
  facts.st_rdev = device;
  return look_through_all({facts, "", kWholeStorage});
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
