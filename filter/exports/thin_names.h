// Where every export name leads to the backing, the client of a thin volume that is gone must not
// end up there. A cache that is lost cannot say which it had, so the host keeps a note of each.
#pragma once

#include <set>

#include "engine/set/cache_set.h"

namespace bcache {

// Thread-safe. A note that cannot be written is logged, and holds for this run.
class ThinNames {
 public:
  // `backing` is as Identifier::address, and `path` the cache's.
  ThinNames(CacheSet& cache, NoteStore& notes, uint64_t backing, const std::string& path);

  // Notes the cache's thin volumes, and forgets those that were removed from it on purpose.
  void refresh();
  void add(const std::string& name);
  // Refuses a name that a cache of this backing, or at this path, has had for a thin volume.
  Status refuse_lost(const std::string& name);

 private:
  CacheSet& cache_;
  NoteStore& notes_;
  const std::string path_;
  const std::string note_suffix_;
  const std::string backing_digest_;
  const std::string path_digest_;
  Mutex mutex_;
  std::set<std::string> seen_;
};

}  // namespace bcache
