#include "engine/io/storage.h"

#include <fmt/core.h>
#include <sys/sysmacros.h>

#include <cstdlib>

#include "engine/io/file.h"

namespace bcache {
namespace {

uint64_t kernel_number(const std::string& path) {
  return std::strtoull(read_kernel_file(path).c_str(), nullptr, 10);
}

// Replaces a partition by its disk, or a loop device by its file. False if it is neither.
bool look_through(Storage& storage) {
  if (!S_ISBLK(storage.base.st_mode)) return false;
  const dev_t device = storage.base.st_rdev;
  const std::string directory = fmt::format("/sys/dev/block/{}:{}/", major(device), minor(device));
  ByteCount start;
  if (kernel_number(directory + "partition") != 0) {
    const std::string disk = read_kernel_file(directory + "../dev");
    const size_t colon = disk.find(':');
    if (colon == std::string::npos) return false;
    storage.base.st_rdev = makedev(std::stoul(disk), std::stoul(disk.substr(colon + 1)));
    start = to_bytes(Sector(kernel_number(directory + "start")));
  } else {
    struct stat file {};
    if (stat(read_kernel_file(directory + "loop/backing_file").c_str(), &file) != 0) return false;
    storage.base = file;
    start = ByteCount(kernel_number(directory + "loop/offset"));
  }
  const ByteRange inside =
      storage.range.intersect({0_B, to_bytes(Sector(kernel_number(directory + "size")))});
  storage.range = ByteRange::at(start + inside.begin, inside.length());
  return true;
}

}  // namespace

std::optional<Storage> Storage::of(const std::string& path) {
  Storage storage{.range = {0_B, ByteCount(UINT64_MAX)}};
  if (stat(path.c_str(), &storage.base) != 0) return std::nullopt;
  // The bound is for a loop device whose file has since become a link to the device itself.
  constexpr int kDeepestStack = 16;
  for (int depth = 0; depth < kDeepestStack && look_through(storage); ++depth) {
  }
  return storage;
}

bool Storage::overlaps(const Storage& other) const {
  return same_file(base, other.base) && range.overlaps(other.range);
}

}  // namespace bcache
