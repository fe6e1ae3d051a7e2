// The snapshots of all a cache's volumes, by name. They end with the server.
#pragma once

#include "engine/store/report.h"
#include "engine/volume/snapshot.h"

namespace bcache {

class Volume;

// Thread-safe.
class SnapshotTable {
 public:
  // A snapshot may be read only while its volume is held. One without has been given up.
  struct Handle {
    std::weak_ptr<Volume> volume;
    std::shared_ptr<Snapshot> snapshot;
  };

  explicit SnapshotTable(Store& store)
      : store_(store), eraser_(store.env.dispatcher, "bcache-snap", [this] { return tidy(); }) {}

  // The name by which clients ask for it: `@NAME`, or `@NAME/VOLUME`.
  static std::string export_name(const std::string& name, const std::optional<std::string>& volume);

  // Waits for no I/O. `exported_as` is as above.
  Status create(std::shared_ptr<Volume> volume, const std::string& name,
                const std::string& exported_as);
  Result<Handle> open(const std::string& exported_as);
  // With `only`, no other of that name.
  Status remove(const std::string& exported_as, const Snapshot* only = nullptr);
  void remove_all();
  // Gives a volume's snapshots up, so that they hold it no longer. The caller must.
  void let_go(VolumeId volume, const std::string& why);
  // The same, but it writes nothing. No volume may be in use.
  void forget_all();
  std::vector<SnapshotReport> report();

  // For volumes, as in Snapshot. These cost nothing while there is none.
  // Counts those whose room has come back.
  uint64_t freed() const { return freed_; }
  bool has_any_of(VolumeId volume) { return !of(volume).empty(); }
  void before_write(SectorRange range, bool goes_to_backing);
  Status before_backing_change(SectorRange range, Urgency urgency);
  // For a write that would fail otherwise: gives all up if the cache is full. False if not.
  bool make_room();

 private:
  struct Entry {
    std::shared_ptr<Volume> volume;
    std::shared_ptr<Snapshot> snapshot;
    SnapshotReport report;
  };

  // Without a volume, all.
  std::vector<std::shared_ptr<Snapshot>> of(std::optional<VolumeId> volume);
  Duration tidy();

  Store& store_;
  Gate changing_;
  Mutex mutex_;
  std::map<std::string, Entry> entries_;
  std::vector<std::shared_ptr<Snapshot>> kept_;  // Those whose room has not been freed.
  std::atomic<bool> has_any_ = false;
  std::atomic<uint64_t> freed_ = 0;
  Job eraser_;
};

}  // namespace bcache
