// One export: a backing and its share of the cache, or a thin volume.
//
// Here requests are counted, brought to whole sectors, and given their route. ReadPath,
// WritePath and StatusPath carry them out. All that is not a request is left to the parts that it
// holds.
#pragma once

#include "engine/backing/labelled_backing.h"
#include "engine/base/job.h"
#include "engine/volume/admission.h"
#include "engine/volume/detachment.h"
#include "engine/volume/handover.h"
#include "engine/volume/hydrator.h"
#include "engine/volume/snapshot_table.h"
#include "engine/volume/warmer.h"
#include "engine/volume/write_path.h"

namespace bcache {

// A backing as attaching hands it to its volume.
struct Attachment {
  std::unique_ptr<BackingLink> link;
  // What `link` leads to, if the backing is of that kind.
  std::shared_ptr<LabelledBacking> label;
  std::shared_ptr<JournaledBacking> journaled;
  bool is_flushed = true;  // What earlier servers wrote is durable.
  bool is_owner = false;   // Its header names this cache already.
  bool may_turn_dirty = true;
  bool has_found_marks = false;
  std::string takeover;        // As in VolumeReport.
  Profile dropped;             // Clean data that is worth fetching again.
  NoteStore* notes = nullptr;  // Null for a thin volume.
  std::vector<Place> places;
  HostAccess host;

  // These are null for a plain backing.
  Uuid backing_uuid() const;
  std::shared_ptr<BackingHeader> header() const;
};

// Thread-safe. Requests take any byte offset and length within `size`.
class Volume {
 public:
  // `make_room` frees room for dirty data, and is false if there is none to be had.
  Volume(Store& store, Retirement& retirement, SnapshotTable& snapshots, const VolumeRecord& record,
         Attachment attachment, VolumeSession& session, std::function<bool()> make_room);
  ~Volume() { stop_work(); }

  // Goes on with the backing that a volume which was served offline had cached. No request may be
  // under way, nor background work.
  void attach(const VolumeRecord& record, Attachment attachment);
  // As Channel::Verifier.
  Status verify(std::shared_ptr<Backing> connection, bool is_joining) {
    return monitor_.verify(std::move(connection), is_joining);
  }
  bool is_offline() const { return link_->is_offline(); }
  // As in VolumeSession.
  std::shared_ptr<std::atomic<uint64_t>> changes_found() const { return session_.changes_found; }

  VolumeId id() const { return id_; }
  const std::string& name() const { return name_; }
  bool is_thin() const { return thin_; }
  ByteCount size() const { return link_->size(); }
  Mode mode() const { return session_.mode(store_); }
  bool was_found_as_owner() const { return was_found_as_owner_; }
  bool can_trim() const { return link_->info().can_trim; }

  // `client` is the connection's own, shared by its threads.
  Status read(Client& client, ByteCount offset, Bytes data);
  Status write(Client& client, ByteCount offset, ConstBytes data, bool fua);
  Status zero(ByteRange bytes, ZeroFlags flags, bool fua);
  Status trim(ByteRange bytes, bool fua);
  Status flush();
  // Consecutive runs from `query.range.begin`: at least one, and none past its end.
  Result<std::vector<Allocation>> block_status(StatusQuery query);

  // Takes on the size of a backing that has grown. A journaled one has to be writable for that.
  Status follow_growth();
  // For a snapshot that is taken now.
  Result<Snapshot::Source> as_snapshot_source();

  // Returns at once. Once after each attach.
  void preload(const PreloadOrder& order);
  // Background work runs between these two. The second waits for the steps under way.
  void start_work();
  void stop_work();
  // When something that all volumes depend on has changed.
  void wake() { upkeep_job_.wake(); }

  Upkeep& upkeep() { return upkeep_; }
  ChangeMonitor& monitor() { return monitor_; }
  OwnerMarks& marks() { return marks_; }
  Warmer& warmer() { return warmer_; }
  Detachment& detachment() { return detachment_; }
  Handover& handover() { return handover_; }
  BackingFlusher& flusher() { return flusher_; }

  VolumeReport report() const;

 private:
  std::array<Job*, 4> jobs() {
    return {&read_path_.job(), &hydrator_.job(), &prefetcher_.job(), &upkeep_job_};
  }
  Duration watch();
  Status before_write();
  Route route_write(SectorRange range, const Run& run, ByteCount bytes);
  Result<bool> apply(const Change& change, Route route);
  Result<bool> write_bytes(ByteRange bytes, ConstBytes data, const Run& run, uint64_t client);
  template <typename Make>
  Status change(ByteRange bytes, bool fua, const Make& make);
  Result<bool> zero_bytes(ByteRange bytes, ZeroFlags flags);

  Store& store_;
  Retirement& retirement_;
  SnapshotTable& snapshots_;
  const VolumeId id_;
  const std::string name_;
  const bool thin_;
  bool was_found_as_owner_ = false;
  std::string takeover_;
  Profile dropped_;  // As in Attachment, until `preload`.
  const std::unique_ptr<BackingLink> link_;
  VolumeSession& session_;
  Counters<VolumeCounter>& counters_;
  MissCurve::Account& curve_account_;

  Gate administration_;
  RangeLocks writes_;  // Clients' writes hold it, and fills watch it.
  SequentialDetector detector_;
  BackingFlusher flusher_;
  ChangeMonitor monitor_;
  OwnerMarks marks_;
  Upkeep upkeep_;
  Filler filler_;
  Prefetcher prefetcher_;
  ReadPath read_path_;
  StatusPath status_path_;
  WritePath write_path_;
  Warmer warmer_;
  Hydrator hydrator_;
  Admission admission_;
  Detachment detachment_;
  Handover handover_;
  Job upkeep_job_;
  Job monitor_job_;
};

// Of a volume as it is stored; `Volume::report` adds what only an attached one has.
VolumeReport report_record(const VolumeRecord& record);

}  // namespace bcache
