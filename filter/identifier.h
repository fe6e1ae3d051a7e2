// Telling which disk the plugin serves, from its parameters and from this host's files.
#pragma once

#include "engine/format/identity.h"
#include "engine/io/storage.h"
#include "filter/parameters.h"

namespace bcache {

// Thread-safe. Each `name` is a volume's: the export name, or empty for a single export.
class Identifier {
 public:
  // Resolves relative paths, so it must be made before a daemon leaves its directory.
  explicit Identifier(const Parameters& parameters);

  BackingIdentity identify(const std::string& name) const;
  // Refuses a backing that is the cache, or overlaps it.
  Status check_apart_from_cache(const std::string& name) const;
  // Refuses a device for the cache that any export is, or could come to be, made of.
  Status check_apart_from_backings(const std::string& device) const;
  // Whether two names are known to lead to one disk.
  bool same_disk(const std::string& name, const std::string& other) const;

 private:
  // The files and devices on this host that the backing is made of.
  std::vector<std::string> paths_of(const std::string& name) const;

  const Parameters& parameters_;
  const uint64_t name_digest_;
  std::vector<std::string> files_;
  std::string directory_;  // Where each export is a file of its name; empty if not.
};

}  // namespace bcache
