// Telling which disk the plugin serves, from its parameters and from this host's files.
#pragma once

#include "engine/io/storage.h"
#include "engine/set/observer.h"
#include "filter/identity/host_lock.h"
#include "filter/identity/local_disk.h"
#include "filter/identity/names.h"
#include "filter/parameters.h"

namespace bcache {

// Thread-safe. Each `name` is a volume's: the export name, or empty for a single export.
class Identifier {
 public:
  // Resolves relative paths, so it must be made before a daemon leaves its directory.
  explicit Identifier(const Parameters& parameters);

  // All that is known without the plugin, less the lock.
  AttachRequest identify(const std::string& name) const;
  // Gives `request` its lock: `held`, unless that is null.
  std::shared_ptr<HostLock> add_lock(AttachRequest& request, LockFile& lock_file,
                                     std::shared_ptr<HostLock> held = nullptr) const;
  // As in AttachRequest.
  bool is_remote() const { return !is_made_of_files_ && !parameters_.plugin.is_in_memory(); }
  // Refuses a backing that is the cache, or overlaps it.
  Status check_apart_from_cache(const std::string& name) const;
  // Refuses a device for the cache that any export is, or could come to be, made of.
  Status check_apart_from_backings(const std::string& device) const;
  // Where an export of a folder is stored.
  std::optional<Storage> storage_of(const std::string& name) const;
  // If the backing is an image file that has to grow as it is written, says so; else empty.
  std::string warning_of_format(const std::string& name) const;
  // False only if the backing is known to be in RAM.
  bool outlasts_a_reboot() const;
  // A digest of the plugin and of the parameters that are known to choose its disk.
  uint64_t address() const { return names_.address; }
  // False if every call to the plugin is sure to end, as on a local filesystem.
  bool may_hang(const std::string& name) const;

 private:
  // The files and devices on this host that the backing is made of.
  std::vector<std::string> paths_of(const std::string& name) const;
  bool name_chooses_part() const;
  uint64_t part_of(const std::string& name, uint64_t within) const;
  std::vector<Place> places_of(const std::string& name, const std::vector<LocalDisk>& disks) const;
  HostAccess access_to(const std::string& name, const std::vector<LocalDisk>& disks) const;

  const Parameters& parameters_;
  const Names names_;
  const uint64_t format1_digest_;
  const std::string command_;
  bool is_made_of_files_ = false;  // Of those below, and nothing else.
  std::vector<std::string> files_;
  std::string directory_;  // Where each export is a file of its name; empty if not.
};

}  // namespace bcache
