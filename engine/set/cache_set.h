// An open cache, from its start to its stop. Its volumes are reached through the parts it holds.
#pragma once

#include "engine/export/export_table.h"
#include "engine/set/attacher.h"
#include "engine/set/thin_volumes.h"

namespace bcache {

// Thread-safe. Destroying one that was not stopped writes nothing more, like a kill. No request
// may be under way during `stop` or destruction, and no Volume may be used afterwards.
class CacheSet {
 public:
  // Validates the cache and replays its journal in memory. Starts no thread and writes nothing:
  // the first write comes when an `attach` has been accepted, or with an administrative change.
  // All references must outlive the result.
  static Result<std::unique_ptr<CacheSet>> open(Runtime& runtime, NoteStore& notes,
                                                const std::vector<Device*>& devices,
                                                const Settings& settings,
                                                OutdatedHalf outdated_half = OutdatedHalf::kRefuse);
  ~CacheSet();

  // Starts the background threads. No request depends on them.
  void start();
  // Makes all that has been written durable, for a server that has to exit without `stop`.
  Status commit();
  // Saves the index and marks the cache as cleanly stopped. Does not drain.
  Status stop();
  // Does what it can of a stop while clients go on, so that the rest is short. Background work
  // ends.
  void wind_down();
  // From now on nothing is drained, and no backing is marked as let go.
  void expect_restart() { store().is_restarting = true; }
  // Makes a stop of it after all.
  void call_off_restart();
  bool is_restarting() { return store().is_restarting; }

  ExportTable& exports() { return exports_; }
  CallGroup& calls() { return calls_; }
  Dispatcher& dispatcher() { return store().env.dispatcher; }
  VolumeCatalog& catalog() { return *catalog_; }
  Attacher& attacher() { return *attacher_; }
  SnapshotTable& snapshots() { return catalog_->snapshots(); }
  ThinVolumes& thin_volumes() { return *thin_; }
  // Null unless attached.
  std::shared_ptr<Volume> find(const std::string& name) { return roster_.find(name); }

  // See reshape.h. A device is known by its place in CacheReport::devices.
  Status add_mirror(Device& device, const Progress& progress = {});
  Status remove_mirror(size_t device);
  // Resizes every device that is present.
  Status resize(ByteCount size, const Progress& progress = {});

  const Settings& settings() const { return settings_; }
  // Refuses a combination that cannot work, and then changes nothing.
  Status reconfigure(const Settings& settings);

  // Runs one whole pass of garbage collection.
  Status collect_garbage(const Progress& progress = {});
  // Takes no lock.
  bool is_retired() { return store().devices.failed(); }
  CacheReport report();
  void clear_statistics();

 private:
  CacheSet(Runtime& runtime, NoteStore& notes, const Settings& settings);

  Store& store();
  Status activate();
  Status activate_for_long_job();
  void start_threads();
  void stop_threads();
  Status apply_durability(Durability durability);
  void announce_findings();

  Runtime& runtime_;
  NoteStore& notes_;
  Settings settings_;
  CallGroup calls_;
  std::unique_ptr<Recovery> recovery_;
  std::unique_ptr<Retirement> retirement_;

  Gate reshaping_;
  Administration administration_;
  bool threads_wanted_ = false;  // Under its gate.

  // These need the recovery, so `open` makes them.
  std::optional<VolumeCatalog> catalog_;
  std::optional<Attacher> attacher_;
  std::optional<ThinVolumes> thin_;
  VolumeRoster roster_;
  ExportTable exports_{*this};
  std::optional<Job> retiring_;
};

}  // namespace bcache
