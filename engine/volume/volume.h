// One export: a backing and its share of the cache, or a thin volume.
//
// Here requests are counted, brought to whole sectors, and given their route. ReadPath and
// WritePath carry them out.
#pragma once

#include "engine/backing/labelled_backing.h"
#include "engine/store/report.h"
#include "engine/volume/read_path.h"
#include "engine/volume/write_path.h"
#include "engine/writeback/writeback.h"

namespace bcache {

struct Store;

// What is remembered of a volume from one attach to the next, until the server exits.
struct VolumeMemory {
  Counters<VolumeCounter> counters;
  std::atomic<std::optional<Mode>> mode{};  // Overrides the cache's.
  std::atomic<bool> detached = false;       // Nothing of it is cached until it rejoins.
  BackingFlusher::Losses losses;            // A client that reconnects has yet to hear of them.
};

// What a volume needs of the cache set around it.
struct VolumeHooks {
  // Ask for threads to call `step_writeback` and `step_fetching`. False if there are none.
  std::function<bool()> wake_writeback;
  std::function<void()> wake_fetching;
  // Writes other volumes back until a thin one has room.
  std::function<void()> free_dirty_space;
};

// Thread-safe. Requests take any byte offset and length within `size`.
class Volume {
 public:
  // `label` is null for a plain backing, and otherwise what `link` leads to.
  Volume(Store& store, Retirement& retirement, const VolumeRecord& record,
         std::unique_ptr<BackingLink> link, std::shared_ptr<LabelledBacking> label,
         VolumeMemory& memory, VolumeHooks hooks);

  ByteCount size() const { return link_->size(); }
  bool can_trim() const { return link_->info().can_trim; }

  // Until this is called nothing is written to the backing, not even dirty data.
  void allow_writes();

  // `client` is the connection's own, shared by its threads.
  Status read(Client& client, ByteCount offset, Bytes data);
  Status write(Client& client, ByteCount offset, ConstBytes data, bool fua);
  Status zero(ByteRange bytes, ZeroFlags flags, bool fua);
  Status trim(ByteRange bytes, bool fua);
  Status flush();
  // Consecutive runs from `bytes.begin`: at least one, and none past `bytes.end`.
  Result<std::vector<Allocation>> block_status(ByteRange bytes);
  // Brings `bytes` into the cache, whatever the sequential cutoff.
  Status prefetch(ByteRange bytes, const Progress& progress = {});

  // Returns when all earlier writes are on the backing and flushed, or when that cannot be done.
  // Implies `allow_writes`.
  Status drain(const Progress& progress = {});
  // Fetches `bytes` and keeps it cached. ENOSPC if it would not fit.
  Status pin(ByteRange bytes, const Progress& progress = {});
  Status unpin(ByteRange bytes);
  // Forgets clean data.
  Status invalidate(ByteRange bytes);
  // Drains, forgets the volume's data, and passes requests through from then on.
  Status detach(const Progress& progress = {});

  // Undoes `detach`, with nothing cached.
  Status rejoin();

  VolumeReport report() const;

 private:
  friend class CacheSet;
  friend class VolumeRoster;

  // volume.cc: requests.
  Mode mode() const;
  bool is_pinned(SectorRange range) const;
  std::optional<VolumeCounter> bypass_reason(SectorRange range, const Run& run, bool is_write);
  Route route_write(SectorRange range, const Run& run, ByteCount bytes);
  Result<bool> write_bytes(ByteRange bytes, ConstBytes data, const Run& run, uint64_t client);
  template <typename Apply>
  Status change(bool fua, const Apply& apply);
  Result<bool> zero_bytes(ByteRange bytes, ZeroFlags flags);
  Status commit();

  // volume_upkeep.cc: everything else.
  Status fetch_pinned(SectorRange range, const Progress& progress);
  Status change_pins(const std::function<Status(const Lock&, RangeSet&)>& change);
  Status remove_pin(SectorRange range);
  Status forget(const Progress& progress);
  LabelledBacking::FlushMaker label_flusher();
  Status claim_label();
  Status settle_label();
  Status announce_dirty();
  void note_change(bool urgent);
  DirtyState measure() const;
  Duration step_writeback();
  Rescued rescue(const RangeSet& ranges);

  Store& store_;
  Retirement& retirement_;
  const VolumeId id_;
  const std::string name_;
  const bool thin_;
  const std::unique_ptr<BackingLink> link_;
  const std::shared_ptr<LabelledBacking> label_;
  VolumeMemory& memory_;
  Counters<VolumeCounter>& counters_;
  const VolumeHooks hooks_;

  RangeLocks writes_;  // Clients' writes hold it, and fills watch it.
  SequentialDetector detector_;
  BackingFlusher flusher_;
  Filler filler_;
  ReadPath read_path_;
  WritePath write_path_;
  RunWriter run_writer_;
  mutable Writeback writeback_;

  std::atomic<bool> writable_ = false;
  std::atomic<bool> background_idle_ = true;
  Gate administration_;
  std::optional<VolumeRecord> detached_record_;  // Under that; taken out of the table.
};

// Of a volume as it is stored; `Volume::report` adds what only an attached one has.
VolumeReport report_record(const VolumeRecord& record);

}  // namespace bcache
