#include "filter/identity/local_disk.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>

#include <array>
#include <filesystem>

#include "engine/io/file.h"
#include "filter/identity/digest.h"

namespace bcache {
namespace {

enum class Filesystem {
  kExact,
  kLoose,     // Inodes are numbered anew at each mount, and times may be rounded.
  kTimeless,  // Even the times are made up.
};

// nbdfuse and qemu's FUSE exports, which mount with no subtype, give the time of day.
bool is_nameless_fuse(dev_t device) {
  const std::string type = filesystem_type(device);
  return type.empty() || type == "fuse" || type == "fuse.nbdfuse";
}

Filesystem filesystem_of(const Storage& file) {
  struct statfs facts {};
  if (statfs(file.base_path.c_str(), &facts) != 0) return Filesystem::kTimeless;
  const auto type = static_cast<uint32_t>(facts.f_type);
  if (type == FUSE_SUPER_MAGIC)
    return is_nameless_fuse(file.base.st_dev) ? Filesystem::kTimeless : Filesystem::kLoose;
  constexpr std::array<uint32_t, 5> kLoose = {MSDOS_SUPER_MAGIC, EXFAT_SUPER_MAGIC,
                                              CIFS_SUPER_MAGIC, SMB2_SUPER_MAGIC, V9FS_MAGIC};
  return std::ranges::find(kLoose, type) != kLoose.end() ? Filesystem::kLoose : Filesystem::kExact;
}

// A network filesystem is made to ask its server.
std::optional<struct statx> examine_file(const std::string& path) {
  struct statx facts {};
  const int failed =
      statx(AT_FDCWD, path.c_str(), AT_STATX_FORCE_SYNC, STATX_BASIC_STATS | STATX_BTIME, &facts);
  return failed == 0 && S_ISREG(facts.stx_mode) ? std::optional(facts) : std::nullopt;
}

uint64_t identify_file(const Storage& file) {
  const std::optional<struct statx> facts = examine_file(file.base_path);
  if (!facts || filesystem_of(file) != Filesystem::kExact) return 0;
  Digest digest;
  digest.add(facts->stx_ino);
  if ((facts->stx_mask & STATX_BTIME) != 0)
    return digest.add(facts->stx_btime.tv_sec).add(facts->stx_btime.tv_nsec).value();
  // An inode's number alone recurs in other filesystems.
  const std::string path = canonical_path(file.base_path);
  return digest.add(path.substr(0, path.rfind('/'))).value();
}

uint64_t identify_device(dev_t device) {
  for (const char* name : {"dm/uuid", "md/uuid", "wwid", "device/wwid", "serial"}) {
    const std::string id = read_kernel_file(sysfs_directory(device) + name);
    if (id.find_first_not_of(" 0-") != std::string::npos) return Digest().add(id).value();
  }
  return 0;
}

// `directory` is its own in sysfs. Multipath may queue requests for as long as it has no path.
bool is_local_device(const std::filesystem::path& directory) {
  std::error_code error;
  const std::string name = std::filesystem::canonical(directory, error).filename();
  const auto is_named = [&](const char* start) { return name.starts_with(start); };
  if (error || std::ranges::any_of(std::array{"nbd", "rbd", "drbd", "ublk", "loop"}, is_named) ||
      read_kernel_file(directory / "dm/uuid").starts_with("mpath-"))
    return false;
  return std::ranges::all_of(std::filesystem::directory_iterator(directory / "slaves", error),
                             is_local_device);
}

WallTime wall_time_of(statx_timestamp time) {
  return WallTime(std::chrono::seconds(time.tv_sec) +
                  std::chrono::milliseconds(time.tv_nsec / 1'000'000));
}

}  // namespace

LocalDisk::LocalDisk(std::string path, Storage storage, bool is_device)
    : path_(std::move(path)), storage_(std::move(storage)), is_device_(is_device) {
  const bool is_file = S_ISREG(storage_.base.st_mode);
  base_id_ = is_file ? identify_file(storage_) : identify_device(storage_.base.st_rdev);
}

std::optional<LocalDisk> LocalDisk::at(const std::string& path) {
  struct stat facts {};
  std::optional<Storage> storage = Storage::reachable_from(path);
  if (!storage || stat(path.c_str(), &facts) != 0) return std::nullopt;
  if (!S_ISREG(facts.st_mode) && !S_ISBLK(facts.st_mode)) return std::nullopt;
  return LocalDisk(path, std::move(*storage), S_ISBLK(facts.st_mode));
}

bool LocalDisk::is_sure_to_answer() const {
  if (S_ISBLK(storage_.base.st_mode))
    return is_local_device(sysfs_directory(storage_.base.st_rdev));
  constexpr uint32_t kZfs = 0x2fc12fc1;
  constexpr std::array<uint32_t, 7> kLocal = {
      EXT4_SUPER_MAGIC,     XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC, TMPFS_MAGIC, kZfs,
      OVERLAYFS_SUPER_MAGIC};
  struct statfs facts {};
  return statfs(storage_.base_path.c_str(), &facts) == 0 &&
         std::ranges::find(kLocal, static_cast<uint32_t>(facts.f_type)) != kLocal.end();
}

uint64_t LocalDisk::medium() const {
  // A loop file's path says more than the loop device's name.
  const bool is_looped = is_device_ && S_ISREG(storage_.base.st_mode);
  if (base_id_ == 0 && !is_looped) return 0;
  return Digest().add(place().disk).add(storage_.range.begin.value).value();
}

Place LocalDisk::place() const {
  const uint64_t disk =
      base_id_ != 0 ? base_id_ : Digest().add(canonical_path(storage_.base_path)).value();
  const ByteRange range = storage_.range;
  const bool is_whole =
      !range.begin && range.end >= ByteCount(storage_.base.st_size).round_down(4_KiB);
  return {disk, is_whole ? 0 : Digest().add(range.begin.value).value()};
}

bool LocalDisk::takes_locks() const {
  struct statfs facts {};
  statfs(path_.c_str(), &facts);
  const auto type = static_cast<uint32_t>(facts.f_type);
  return type != CIFS_SUPER_MAGIC && type != SMB2_SUPER_MAGIC;
}

Result<StampReading> LocalDisk::stamp() const {
  // Whatever uses the other partitions of a loop device's file moves its time too.
  if (file().empty() || place().part != 0) return StampReading();
  const Filesystem filesystem = filesystem_of(storage_);
  if (filesystem == Filesystem::kTimeless) return StampReading();
  const std::optional<struct statx> facts = examine_file(file());
  if (!facts) return file_error("looking at", file());
  const ByteCount size(facts->stx_size);
  const statx_timestamp modified = facts->stx_mtime;
  const statx_timestamp changed = facts->stx_ctime;
  // FAT keeps only even seconds.
  if (filesystem == Filesystem::kLoose)
    return StampReading{{Digest().add(modified.tv_sec / 2).value(), 0, size}};
  return StampReading{{digest_of_time(modified.tv_sec, modified.tv_nsec),
                       is_device_ ? 0 : digest_of_time(changed.tv_sec, changed.tv_nsec), size},
                      wall_time_of(modified),
                      wall_time_of(changed)};
}

}  // namespace bcache
