// Deciding which of the given devices make up the cache, and whose superblock counts.
#pragma once

#include "engine/journal/superblock_store.h"

namespace bcache {

struct Assembly {
  Superblock superblock;
  CacheDevices::Members members{};
  std::vector<std::string> damage;    // To superblock copies; the next write heals it.
  std::vector<std::string> left_out;  // Why each device of a mirror that is not used is not.
};

// Only reads.
Result<Assembly> assemble(const std::vector<Device*>& devices);

}  // namespace bcache
