// Taking a failed cache out of service, without ever letting it lie later.
//
// Once the backing is written behind the cache's back, the cache's keys for that range are wrong,
// and it may be past recording so. Hence nothing is written until the retirement has been recorded
// somewhere that the next start will look: the superblock, or a note on the host.
//
//   1. Record that no clean key is to be believed.
//   2. Write out the dirty data that can be read, and flush the backing.
//   3. Record which dirty ranges were left behind; no other key is to be believed.
//
// Requests then pass through, except that writes to what was left behind fail. Steps 2 and 3 are
// repeated for those ranges, since a device may come back.
#pragma once

#include "engine/io/note_store.h"
#include "engine/writeback/rescue.h"

namespace bcache {

// Thread-safe. For use once the cache has failed.
class Retirement {
 public:
  // Rescues what is dirty in some ranges of one volume.
  using Rescuer = std::function<Rescued(const VolumeRecord&, const RangeSet&)>;

  Retirement(Environment& env, CacheDevices& devices, SuperblockStore& superblocks,
             Journal& journal, VolumeTable& volumes, NoteStore& notes, Rescuer rescuer);

  // Makes a volume's writes so far durable: through the journal, or else by their rescue. This
  // alone is for a sound cache too.
  Status commit(VolumeId volume);

  // No key outside `ranges` is true. Call it before the first attempt.
  void believe_only(const RangeSet& ranges);

  // Both wait for the first attempt.
  Status check_write(SectorRange range);
  Status check_flush(VolumeId volume);
  // Tries again, and fails if the volume still has something left behind.
  Status drain(VolumeId volume);
  // Whether the next start will know, so that the backings may be written.
  bool is_recorded() const { return clean_disowned_; }
  // Where the index still counts. Does not wait.
  std::vector<SectorRange> left_behind(SectorRange range) const;

  Duration step();

 private:
  void attempt(bool again);
  bool record(Distrust distrust, const RangeSet& kept);
  Error refusal() const;

  Environment& env_;
  CacheDevices& devices_;
  SuperblockStore& superblocks_;
  Journal& journal_;
  VolumeTable& volumes_;
  NoteStore& notes_;
  const Rescuer rescuer_;

  Gate gate_;  // For attempts, and what follows.
  std::atomic<bool> clean_disowned_ = false;
  TimePoint next_attempt_;
  std::atomic<bool> attempted_ = false;

  mutable Mutex mutex_;
  RangeSet left_behind_;
  std::set<VolumeId> saved_;  // Those with no write that exists only in memory.
};

}  // namespace bcache
