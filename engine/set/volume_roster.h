// The volumes that are attached.
#pragma once

#include <map>

#include "engine/volume/volume.h"

namespace bcache {

// Thread-safe.
class VolumeRoster {
 public:
  // Starts its background work.
  void add(const std::shared_ptr<Volume>& volume);
  // Stops that, and waits until nobody visits it.
  void remove(const std::string& name);
  // Null if it is not attached.
  std::shared_ptr<Volume> find(const std::string& name) const;
  std::vector<std::shared_ptr<Volume>> all() const;
  std::vector<std::string> names() const;

  // Runs `work` unless the volume is gone, and keeps it attached meanwhile. Returns whether it ran.
  bool visit(const std::string& name, const std::function<void(Volume&)>& work);
  // Whether `remove` waits for its visitors.
  bool is_leaving(const std::string& name) const;

  // May be called under any lock.
  void wake_all();

 private:
  struct Entry {
    std::shared_ptr<Volume> volume;
    uint32_t visitors = 0;
    bool leaving = false;
  };

  mutable Mutex mutex_;
  Condition visit_ended_;
  std::map<std::string, Entry> entries_;
};

}  // namespace bcache
