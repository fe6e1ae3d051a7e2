// The evidence that binds a cache to a backing that carries no header.
#pragma once

#include <optional>
#include <string>

#include "engine/base/units.h"

namespace bcache {

// A backing that is a regular file on this host.
struct FileIdentity {
  uint64_t inode = 0;
  uint64_t birth_ns = 0;  // 0 where the filesystem keeps none.
  ByteCount size;
  uint64_t modified_ns = 0;  // 0 when unknown: it is stored only by a clean stop.
  uint64_t head_digest = 0;  // Of its first bytes at that time; 0 when unknown.

  bool operator==(const FileIdentity&) const = default;
};

// What can be known of a backing without opening it.
struct BackingIdentity {
  std::string id;            // The user's name for its content; may be empty.
  uint64_t name_digest = 0;  // Of the parameters that name it, never of secrets; 0 for none.
  std::optional<FileIdentity> file;

  bool operator==(const BackingIdentity&) const = default;
};

}  // namespace bcache
