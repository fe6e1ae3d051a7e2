// One simulated host: its devices, the engine on them, and a Model of each volume.
#pragma once

#include <deque>

#include "engine/format/backing_label.h"
#include "engine/set/cache_set.h"
#include "tests/crash/checked_volume.h"
#include "tests/crash/plugin.h"
#include "tests/support/memory_device.h"
#include "tests/support/memory_notes.h"

namespace bcache::sim {

// What a backing offers to be known by, beside its content.
enum class DiskKind { kRemote, kDevice, kFile };

// What a file has beside its content. As in Linux, a write moves its times as it begins, and a
// flush does not save them.
struct Inode {
  StampReading now{{1, 1}};
  StampReading saved = now;
  ByteVector mark;

  void touch(WallTime time) {
    ++now.stamp.seal;
    now.changed = time;
  }
  void modify(WallTime time) {
    touch(time);
    now.stamp.version = now.stamp.seal;
    now.modified = time;
  }
};

struct Hardware {
  std::vector<DeviceShape> caches;
  GeometryRequest geometry;
  std::vector<BackingInfo> backings;
  bool labelled = false;  // Each backing is then larger than its volume, by the label.
  ByteCount thin_size;    // Of one more volume, after those with backings; 0 for none.
  DiskKind kind = DiskKind::kDevice;
  bool may_hang = false;          // The backings are called from threads of their own.
  bool has_stale_status = false;  // The backings' block status ignores unflushed changes.
  uint64_t first_medium = 1;      // The first backing's identifier, if its kind has one.
  ByteCount reserved;  // If not 0, each backing is journaled, and larger than its volume by this.
  PluginHabits plugin = {};
  ByteCount shared_memory = 1_GiB;
  bool has_id = true;  // Unless the backings are files, which need none.
  ByteCount growth;    // By which the first backing has been made larger. No model covers that.
  uint64_t single_export = 0;  // If not 0, the one volume has no name, and this is its address.

  bool is_journaled() const { return static_cast<bool>(reserved); }
  Place place_of(size_t backing) const {
    return {single_export != 0 ? single_export : backing + 1};
  }
  ByteCount data_offset() const { return labelled ? BackingLabel::kPlace.end : 0_B; }

  // A cache with `buckets` buckets beyond its header area and journal.
  static Hardware with(GeometryRequest geometry, uint64_t buckets, BackingInfo backing);
};

// What the devices have done in earlier lives of the server, as far as that excuses anything later.
struct Past {
  bool has_failed_backing_flush = false;
  // Since the last power cut: by a fault beside a large write, or a stop beside a silent backing.
  bool has_risked_loss = false;
  bool was_retired = false;  // Since the last start that attached every backing.
};

// What a crash leaves.
struct Remains {
  Hardware hardware;
  std::vector<Medium> caches;
  std::vector<Medium> backings;
  MemoryNotes::Content notes;
  Ram ram;
  std::vector<Model> models;
  std::vector<Inode> inodes;  // Of the backings.
  Past past;
  WallTime when;
};

// The content of a new backing, which goes into `model` too. One run in `hole_odds` is a hole.
Image make_backing(const Hardware& hardware, Model& model, Random& random, uint64_t hole_odds);

class Rig {
 public:
  // A newly formatted cache, and backings that are part data and part holes.
  Rig(Simulation& simulation, const Hardware& hardware, Excuses* excuses = nullptr);
  Rig(Simulation& simulation, Remains remains, Excuses* excuses = nullptr);
  ~Rig() { halt(); }

  // Opens the cache, attaches every backing, and starts the background threads.
  Status start(const Settings& settings);
  // The backings' time limit stays as `start` or `limit_patience` has set it.
  Status reconfigure(Settings settings);
  Status limit_patience(Duration backing_timeout);
  // A clean stop, without a drain. It is over even if it fails.
  Status stop(bool restarts = false);
  bool running() const { return cache_ != nullptr; }

  // What a crash at this moment would leave. May be called from `on_change`.
  Remains remains(Crash crash, Random& random, Survival survival = Survival::kAny) const;
  // The server is dead from now on: its devices fail, and its answers are not checked.
  void pull_plug();
  bool dead() const { return server_.dead; }
  // Goes on from `remains`, with no server. No request may be under way.
  void restore(Remains remains);
  void crash(Crash crash, Survival survival = Survival::kAny);

  Simulation& simulation() { return simulation_; }
  CacheSet& cache() { return *cache_; }
  size_t volume_count() const { return models_.size(); }
  size_t backing_count() const { return backings_.size(); }
  CheckedVolume& volume(size_t index = 0) { return volumes_.at(index); }
  Model& model(size_t index = 0) { return models_.at(index); }
  std::vector<Device*> devices();
  // All of them, unless the mirror has been undone.
  std::vector<Device*> members();
  Disk& cache_disk(size_t index = 0) { return caches_.at(index).disk(); }
  Disk& backing_disk(size_t index = 0) { return backings_.at(index)->disk(); }
  Plugin& plugin(size_t index = 0) { return plugins_.at(index); }
  // Another program writes to a backing that is a file.
  void tamper(ByteCount offset, ConstBytes data) {
    backing_disk().poke(offset, data);
    inodes_[0].modify(simulation_.wall_time());
  }
  // Makes the first backing larger, once, and connects a new client to it.
  Status grow(ByteCount by);
  // What the volume has gained by that must read as zeroes.
  void check_growth(bool must_have_grown = true);
  // Within `while_offline`: runs a request as a client's is run, beside the backing's return.
  Status as_offline_client(const std::function<Status()>& request) {
    return offline_export_->serve(offline_ticket_, [&](Volume& /*volume*/) { return request(); });
  }
  // What `start` attaches, though through a channel.
  AttachRequest offer(size_t index);
  MemoryNotes& notes() { return *notes_; }
  // Writes, trims and flushes so far, on all devices.
  uint64_t changes() const { return changes_; }
  // How many reads by the running thread have failed or given wrong bytes.
  struct BadReads {
    uint64_t of_caches = 0;
    uint64_t of_index = 0;  // Those of them that were of an index node.
    uint64_t of_backings = 0;
  };
  BadReads bad_reads() { return bad_reads_[simulation_.origin().fiber]; }
  // Whether any thread's read of a cache device has, since the last crash.
  bool has_read_badly() const;
  // Whether a cache device has given an error or wrong bytes, since the last crash.
  bool has_cache_lapsed() const;
  bool has_backing_lapsed(Lapse lapse) const;
  // How often a remote backing has given an error, refused a connection or been another disk.
  uint64_t setbacks(size_t index);
  // Whether the cache has failed a flush or gone wrong unnoticed, in a life with a large write.
  // Then that write may be gone, and a kill may cost as much as a power cut.
  bool has_risked_large_write() const;
  // In any life.
  bool has_failed_backing_flush() const;
  // Whether the engine has taken a backing for changed by others while it was served, in any life.
  bool has_suspected_backing();
  bool may_inherit_loss() const { return server_.may_inherit_loss; }
  void excuse(Excuse kind) const { server_.excuse(kind); }

  // Called after each change, at the very moment that it takes effect.
  std::function<void()> on_change;
  // If set, `start` first serves each known volume offline, for as long as this takes.
  std::function<void(CheckedVolume&)> while_offline;
  // If set, `start` calls it for each volume before that may write to its backing.
  std::function<void(CheckedVolume&)> while_read_only;
  bool force_run = false;
  // The `id` that every backing claims.
  std::string backing_id = "original";

 private:
  HostAccess access_to_file(size_t index);
  Status open_volumes();
  void serve_offline(size_t index, Export& served);
  void halt();
  std::vector<Model> crashed_models(Crash crash) const;
  void watch_backing(size_t index);
  bool is_retiring() const;
  Past past() const;
  void note_change();

  Simulation& simulation_;
  Hardware hardware_;
  std::deque<MemoryDevice> caches_;
  std::vector<std::shared_ptr<MemoryBacking>> backings_;
  PluginLoad plugin_load_;
  std::deque<Plugin> plugins_;
  std::unique_ptr<MemoryNotes> notes_;
  std::vector<Model> models_;
  std::vector<Inode> inodes_;
  Past past_;
  bool is_stopping_ = false;
  bool has_suspected_backing_ = false;
  std::vector<OfflineTicket> changes_at_attach_;
  uint64_t changes_ = 0;
  std::map<const Fiber*, BadReads> bad_reads_;

  ServerState server_;
  std::unique_ptr<CacheSet> cache_;
  Export* first_export_ = nullptr;
  Export* offline_export_ = nullptr;
  OfflineTicket offline_ticket_;
  std::deque<CheckedVolume> volumes_;
};

}  // namespace bcache::sim
