// The volumes that are attached, and the threads that do their background work.
#pragma once

#include <map>

#include "engine/volume/volume.h"

namespace bcache {

// Thread-safe.
class VolumeRoster {
 public:
  explicit VolumeRoster(Runtime& runtime);
  ~VolumeRoster() { stop(); }

  void add(const std::shared_ptr<Volume>& volume);
  // Waits until no background work is using it.
  void remove(const std::string& name);
  // Null if it is not attached.
  std::shared_ptr<Volume> find(const std::string& name) const;
  std::vector<std::shared_ptr<Volume>> all() const;
  // Whether `remove` waits for the work on it. It gets no more steps then.
  bool is_leaving(const std::string& name) const;
  // Runs `work` as background work, unless the volume is gone. Returns whether it ran.
  bool visit(const std::string& name, const std::function<void(Volume&)>& work);

  // Hooks that wake these threads.
  bool wake_writeback();
  void wake_fetching();

  void start();
  void stop();
  // One step of each kind. True if more is due at once.
  bool step();

 private:
  struct Entry {
    std::shared_ptr<Volume> volume;
    uint32_t visitors = 0;
    bool leaving = false;
  };

  void work_on(Lock& lock, Entry& entry, const std::function<void(Volume&)>& work);
  Duration step_each(const std::function<Duration(Volume&)>& step);
  void start_writers(Volume& volume, bool has_work);
  Duration step_writeback();
  Duration step_fetching();
  Duration step_sentries();

  mutable Mutex mutex_;
  Condition visit_ended_;
  std::map<std::string, Entry> entries_;
  std::atomic<size_t> size_ = 0;
  std::atomic<bool> running_ = false;
  Worker writeback_;
  Worker fetching_;
  Worker sentries_;
};

}  // namespace bcache
