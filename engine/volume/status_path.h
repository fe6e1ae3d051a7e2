// A volume's block status: the backing's, with what the cache has dirty laid over it.
#pragma once

#include "engine/volume/read_path.h"

namespace bcache {

// Thread-safe.
class StatusPath {
 public:
  StatusPath(CacheDevices& devices, ExtentMap& map, BackingLink& link, Filler& filler,
             ReadPath& read_path)
      : devices_(devices), map_(map), link_(link), filler_(filler), read_path_(read_path) {}

  // As Backing::block_status. The backing's holes are cached if `remembers`.
  Result<std::vector<Allocation>> block_status(StatusQuery query, bool remembers);

 private:
  std::vector<Allocation> recall(ByteRange bytes, size_t limit);
  std::vector<Allocation> overlay(ByteRange bytes, const std::vector<Allocation>& below,
                                  const std::vector<Extent>& above) const;

  CacheDevices& devices_;
  ExtentMap& map_;
  BackingLink& link_;
  Filler& filler_;
  ReadPath& read_path_;
};

}  // namespace bcache
