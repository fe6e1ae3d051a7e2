// A volume as it was at one instant, kept by copying before writes.
//
// It has a layer of the index, which begins empty. Each sector goes through these states:
//
//   in the layer       its content is               until
//   ----------------   --------------------------   ------------------------------------------
//   no key             the volume's                 a client changes it
//   kStillOnBacking    the backing's                the backing is changed there
//   data, or zeroes    the key's                    the end
//
// A client's write passes the dirty keys that it displaces on to the layer, and so reads nothing.
// Only a change of the backing waits for a copy, and in writeback mode that is in the background.
//
// Each state is left before its source changes. So a reader takes no lock: it reads a source, and
// then looks whether the state has moved on.
//
// Whatever it cannot do, a snapshot is *given up* for, and the volume goes on.
#pragma once

#include "engine/store/store.h"
#include "engine/volume/status_path.h"

namespace bcache {

// Thread-safe.
class Snapshot {
 public:
  // The parts of its volume.
  struct Source {
    BackingLink& link;
    Filler& filler;
    ReadPath& reads;
    StatusPath& status;
    RangeLocks& writes;  // What clients' writes hold.
    // Fails if the backing may have changed in any other way than through `link`. With `asks`, it
    // may do I/O.
    std::function<Status(bool asks)> check;
  };

  // `on_giving_up` may be called under any range lock.
  Snapshot(Store& store, Source source, VolumeId layer,
           std::function<void(const std::string& why)> on_giving_up);
  Snapshot(const Snapshot&) = delete;
  Snapshot& operator=(const Snapshot&) = delete;
  ~Snapshot();

  // Once every new write calls `before_write`. The writes under way are part of the snapshot.
  void begin() { last_write_ = source_.writes.newest(); }

  VolumeId volume() const { return VolumeId::at(sectors_.begin); }
  ByteCount size() const { return size_; }
  // The data that is kept for it.
  ByteCount used() const;

  Status read(ByteCount offset, Bytes data);
  // As Backing::block_status.
  Result<std::vector<Allocation>> block_status(StatusQuery query);

  // The caller holds the clients' lock on `range`.
  void before_write(SectorRange range, bool goes_to_backing);
  // The caller holds the link's. Only a change that no client depends on fails, in an outage.
  Status before_backing_change(SectorRange range, Urgency urgency);

  // The first reason stands.
  void give_up(const std::string& why);
  bool is_given_up() const { return is_given_up_; }
  // Fails once it has been given up, and says why.
  Status check();
  // Frees its room, once it has been given up.
  Status erase();

 private:
  // In the volume's sectors.
  struct Keys {
    SectorRange range;  // What was looked up.
    std::vector<Extent> all;

    std::vector<SectorRange> on_backing() const;
  };

  Result<Keys> look_up(SectorRange range, size_t limit = SIZE_MAX);
  Status read_piece(SectorRange range, Bytes out);
  Result<std::vector<Allocation>> status_of_first(StatusQuery query);
  Status confirm(const Status& outcome);
  Status freeze(SectorRange range, bool copies);
  Status copy_cached(SectorRange range);
  Status copy_from_backing(SectorRange range, Urgency urgency);
  Status keep(SectorRange range, ConstBytes data);
  void note(const Status& outcome);

  Store& store_;
  const Source source_;
  const VolumeId layer_;
  const ByteCount size_ = source_.link.size();
  const SectorRange sectors_ = source_.link.sectors_covering({0_B, size_});
  const std::function<void(const std::string&)> on_giving_up_;
  uint64_t last_write_ = 0;
  std::atomic<bool> is_announced_ = false;
  std::atomic<bool> is_erased_ = false;
  std::string why_given_up_;  // Set once, under the metadata lock, before the flag.
  std::atomic<bool> is_given_up_ = false;
};

}  // namespace bcache
