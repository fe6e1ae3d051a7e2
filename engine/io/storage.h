// Where on this host a path's bytes really are.
#pragma once

#include <sys/stat.h>

#include <optional>
#include <string>

#include "engine/base/units.h"

namespace bcache {

// A part of a regular file or of a whole block device.
struct Storage {
  // Looks through links, partitions and loop devices. Nothing if the path is missing.
  static std::optional<Storage> of(const std::string& path);

  bool overlaps(const Storage& other) const;

  struct stat base;
  ByteRange range;
};

}  // namespace bcache
