// Where on this host a path's bytes really are.
#pragma once

#include <sys/stat.h>

#include <optional>
#include <string>

#include "engine/base/units.h"

namespace bcache {

// Where the kernel describes a block device. Ends in a slash.
std::string sysfs_directory(dev_t device);

// As mount(8) names it, by a file's st_dev. Empty if it is unknown.
std::string filesystem_type(dev_t device);

// Whether what is written at `path` ends with the next boot: it is on tmpfs, ramfs, brd or zram, or
// on loop devices and filesystems over them. A missing path is judged by its directory.
bool is_in_memory(const std::string& path);

// A part of a regular file or of a whole block device.
struct Storage {
  // Looks through links, partitions and loop devices. Nothing if the path is missing.
  static std::optional<Storage> of(const std::string& path);
  // The same, but stops at a loop device whose file cannot be reached by its path.
  static std::optional<Storage> reachable_from(const std::string& path);
  static Storage of_block_device(dev_t device);

  bool overlaps(const Storage& other) const;
  // Whether a cache on one is also the cache on the other.
  bool has_same_start(const Storage& other) const;
  // Whether any loop device shows a part of it.
  bool is_looped() const;
  // The same in every namespace of this host.
  std::string base_name() const;

  struct stat base;       // Without a path, only enough for `same_file`.
  std::string base_path;  // Empty if none leads there, as in a container.
  ByteRange range;
};

}  // namespace bcache
