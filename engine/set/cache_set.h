// A cache and the volumes in it: open, start, attach, stop.
#pragma once

#include <map>
#include <memory>

#include "engine/base/runtime.h"
#include "engine/format/identity.h"
#include "engine/io/device.h"
#include "engine/io/note_store.h"
#include "engine/set/volume_roster.h"

namespace bcache {

class Recovery;

struct AttachRequest {
  std::string name;
  std::string label;  // Empty keeps the stored one.
  // Asked now, and again when the backing is let go.
  std::function<BackingIdentity()> identify;
  std::shared_ptr<Backing> backing;
  bool labelled = false;
  bool force_run = false;  // Serve a labelled backing that is dirty without its cache.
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

  // Refuses half a mirror that this host knows the other half to have gone on without.
  Status check_up_to_date();
  // Refuses what `attach` would refuse, as far as that shows without opening the backing.
  Status precheck(const std::string& name, const BackingIdentity& identity);
  Status precheck_label(const std::string& name, const BackingLabel& label, bool force_run);
  // Binds a backing to the volume of that name, which is made if new. A backing that changed
  // costs a clean volume its cached data, and is refused by a dirty one with ESTALE.
  Result<std::shared_ptr<Volume>> attach(const AttachRequest& request);
  // Lets the backing go, keeping the volume's data. No request may be under way on it.
  Status release(const std::string& name);
  // Null unless attached.
  std::shared_ptr<Volume> find(const std::string& name) { return roster_.find(name); }
  // Has the next `attach` accept whatever backing it is given, keeping the dirty data.
  Status forget_identity(const std::string& name);
  // Erases a volume that is not attached. Dirty data needs `force`.
  Status remove_volume(const std::string& name, bool force);
  // Overrides the cache's mode for one volume, until exit; empty follows the cache's again.
  Status set_volume_mode(const std::string& name, std::optional<Mode> mode);

  // Thin volumes. One that is open cannot be resized or removed; `release` closes it.
  Status create_thin(const std::string& name, ByteCount size);
  // Shrinking over data needs `force`.
  Status resize_thin(const std::string& name, ByteCount size, bool force);
  bool is_thin(const std::string& name);
  Result<std::shared_ptr<Volume>> open_thin(const std::string& name);

  // See reshape.h. A device is known by its place in CacheReport::devices.
  Status add_mirror(Device& device, const Progress& progress = {});
  Status remove_mirror(size_t device);
  // Of every device that is present.
  Status resize(ByteCount size, const Progress& progress = {});

  const Settings& settings() const { return settings_; }
  // Refuses a combination that cannot work, and then changes nothing.
  Status reconfigure(const Settings& settings);

  // Runs one whole pass of garbage collection.
  Status collect_garbage(const Progress& progress = {});
  CacheReport report();
  void clear_statistics();

 private:
  CacheSet(Runtime& runtime, NoteStore& notes, const Settings& settings);

  // cache_set.cc: the set's life.
  Store& store();
  Status activate();
  Status activate_for_long_job();
  void start_threads();
  void stop_threads();
  Status apply_durability(Durability durability);
  void announce_findings();

  // cache_set_attach.cc and cache_set_volumes.cc: its volumes.
  std::optional<VolumeRecord> record_of(const std::string& name);
  Result<VolumeRecord> idle_record(const std::string& name);
  Result<VolumeRecord> new_record(const std::string& name, ByteCount size);
  VolumeMemory& memory_of(const std::string& name);
  std::shared_ptr<Volume> make_volume(const VolumeRecord& record, std::unique_ptr<BackingLink> link,
                                      std::shared_ptr<LabelledBacking> label = nullptr);
  Result<std::optional<VolumeId>> former_name(const std::string& name,
                                              const BackingIdentity& identity);
  Result<LabelVerdict> judge(const std::string& name, const BackingLabel& label, bool force_run);
  Status erase_data(VolumeId volume);
  Status note_dirty_data_given_up();
  Status let_go(Volume& volume);
  Status save(const VolumeRecord& record);
  void free_dirty_space();

  Runtime& runtime_;
  NoteStore& notes_;
  Settings settings_;
  std::unique_ptr<Recovery> recovery_;
  std::unique_ptr<Retirement> retirement_;

  Gate reshaping_;
  Gate administration_;  // For all that changes the set, and for what follows.
  bool threads_wanted_ = false;
  bool stopped_ = false;
  std::map<std::string, std::function<BackingIdentity()>> identifiers_;

  Mutex mutex_;
  std::map<std::string, VolumeMemory> memories_;
  VolumeRoster roster_;
  Worker retiring_;
};

// "the volume", or with its name, for messages.
std::string describe_volume(const std::string& name);

// The conflicts among settings that show without a cache.
Status validate_settings(const Settings& settings);

}  // namespace bcache
