// A cache and the volumes in it: open, start, attach, stop.
#pragma once

#include <memory>

#include "engine/base/runtime.h"
#include "engine/format/identity.h"
#include "engine/io/device.h"
#include "engine/io/note_store.h"
#include "engine/volume.h"

namespace bcache {

inline constexpr size_t kMaxVolumes = 1024;

struct AttachRequest {
  std::string name;
  std::string label;  // Empty keeps the stored one.
  // Asked now, and again when the backing is let go.
  std::function<BackingIdentity()> identify;
  std::shared_ptr<Backing> backing;
};

// Thread-safe. Destroying one that was not stopped writes nothing more, like a kill. No request
// may be under way during `stop` or destruction, and no Volume may be used afterwards.
class CacheSet {
 public:
  // Validates the cache and replays its journal in memory. Starts no thread and writes nothing:
  // the first write comes when an `attach` has been accepted, or with an administrative change.
  // All references must outlive the result.
  static Result<std::unique_ptr<CacheSet>> open(Runtime& runtime, NoteStore& notes,
                                                const std::vector<Device*>& devices,
                                                const Settings& settings);
  ~CacheSet();

  // Starts the background threads. Without them, call `step`.
  void start();
  // Runs one step of each kind of background work. True if more is due at once.
  bool step();
  // Saves the index and marks the cache as cleanly stopped. Does not drain.
  Status stop();

  // Refuses what `attach` would refuse, as far as that shows without opening the backing.
  Status precheck(const std::string& name, const BackingIdentity& identity);
  // Binds a backing to the volume of that name, which is made if new. A backing that changed
  // costs a clean volume its cached data, and is refused by a dirty one with ESTALE.
  Result<std::shared_ptr<Volume>> attach(const AttachRequest& request);
  // Lets the backing go, keeping the volume's data. No request may be under way on it.
  Status release(const std::string& name);
  // Null unless attached.
  std::shared_ptr<Volume> find(const std::string& name);
  // Has the next `attach` accept whatever backing it is given, keeping the dirty data.
  Status forget_identity(const std::string& name);
  // Erases a volume that is not attached. Dirty data needs `force`.
  Status remove_volume(const std::string& name, bool force);

  const Settings& settings() const;
  // Refuses a combination that cannot work, and then changes nothing.
  Status reconfigure(const Settings& settings);

  // Runs one whole pass of garbage collection.
  Status collect_garbage();
  CacheReport report();
  void clear_statistics();
};

// The conflicts among settings that show without a cache.
Status validate_settings(const Settings& settings);

}  // namespace bcache
