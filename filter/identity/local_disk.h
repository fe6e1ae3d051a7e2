// A file or block device of this host that a backing is made of, and what identifies it.
#pragma once

#include <optional>
#include <string>

#include "engine/identity/host_access.h"
#include "engine/io/storage.h"

namespace bcache {

class LocalDisk {
 public:
  // Nothing unless `path` leads to a regular file or a block device.
  static std::optional<LocalDisk> at(const std::string& path);

  bool is_device() const { return is_device_; }
  // Whether the kernel ends every request to it, as it does not for a network's or FUSE's.
  bool is_sure_to_answer() const;
  // A digest of what it is under any name: a file's inode and birth time, or a device's WWID, UUID
  // or serial number, or its loop file. 0 if it has none that lasts.
  uint64_t medium() const;
  Place place() const;
  const std::string& path() const { return path_; }
  // The regular file that it is, or that it is a loop device of. Empty if there is none.
  std::string file() const { return S_ISREG(storage_.base.st_mode) ? storage_.base_path : ""; }
  // False where a lock would keep the plugin itself from the bytes that it covers.
  bool takes_locks() const;
  // Of its file, unless that has made-up times. A loop device passes writes on when it likes, so
  // its stamp has no seal.
  Result<StampReading> stamp() const;

 private:
  LocalDisk(std::string path, Storage storage, bool is_device);

  std::string path_;
  Storage storage_;
  bool is_device_;
  uint64_t base_id_ = 0;  // Of the whole file or device under it.
};

}  // namespace bcache
