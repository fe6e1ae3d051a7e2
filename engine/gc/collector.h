// Garbage collection: passes over the index, a leaf at a time, that never stop requests.
//
// Keys point to buckets but not the other way, so whatever has to find a bucket's extents is done
// here, for many buckets at once:
//   - compaction: moving data that cannot be evicted out of mostly empty buckets;
//   - carrying hot clean data over from the buckets that are next to be evicted, or sparing them;
//   - putting right whatever is on too few devices, or in buckets that are to be cut off.
// A thorough pass also has every leaf with a stale key rewritten and thin ones joined, and ends
// with a checkpoint, after which the buckets' old generations may be used again.
//
// Between passes, it settles the leaves that blind writes have gone into, once those have stopped.
//
// While clients are busy and nothing is waiting for its results, a pass rests between steps.
#pragma once

#include <deque>

#include "engine/base/progress.h"
#include "engine/gc/mover.h"
#include "engine/index/checkpointer.h"

namespace bcache {

// Thread-safe; takes the metadata lock itself.
class Collector {
 public:
  Collector(Environment& env, CacheDevices& devices, BucketTable& table, Allocator& allocator,
            DataWriter& writer, NodeStore& store, BTree& tree, VolumeTable& volumes,
            BlindWrites& blind, ExtentMap& map, Checkpointer& checkpointer, Mover& mover,
            Appraiser& appraiser);

  // Runs a thorough pass that starts after the call. EIO if it could not do all it should.
  enum class Haste { kFlatOut, kLeisurely };
  Status collect(Haste haste = Haste::kFlatOut, const Progress& progress = {});
  // Runs passes until the device's buckets from `first` on hold none of the dirty, pinned or thin
  // data that they hold now.
  Status evacuate(size_t device, uint32_t first, const Progress& progress);
  // Runs a pass if compaction could make room. True if there then is some.
  bool make_room();

  Duration step();
  Job& job() { return job_; }

 private:
  struct Pass {
    bool thorough = false;
    bool urgent = false;
    std::vector<BucketId> evacuating;
    size_t sparse = 0;  // Those of them that were chosen for compaction.
    Sector carry_budget;
    Sector position;
    uint64_t leaves = 0;
    std::deque<Extent> to_move;  // What is left of the last leaf.
    SectorRange to_tidy;
    TimePoint began;
    Status outcome;  // The first thing that it could not do; lack of room comes last.
    bool saw_every_leaf = true;
  };

  bool begin_pass(Lock& lock, bool forced, bool desperate);
  std::vector<BucketId> choose_sparse(Lock& lock, size_t device, unsigned fullest_percent);
  void choose_doomed(Lock& lock, size_t device, Pass& pass);
  bool has_too_many_zeroes(const Lock& lock) const;
  void start_pass(Lock& lock);
  Status run_pass(Haste haste = Haste::kFlatOut, const Progress& progress = {});
  Duration settle_when_quiet(Lock& lock);
  bool settle(Lock& lock, size_t most);
  Status advance();
  Status visit_next_leaf();
  Status move_some();
  Status tidy();
  bool report_progress(const Progress& progress);
  Duration rest_after(TimePoint began);
  bool is_short_of_victims(const Lock& lock, size_t device) const;
  void inspect(const Lock& lock, Node& leaf);
  void plan_moves(const Lock& lock, const Extent& extent);
  bool is_being_cut_off(const Lock& lock, const Extent& extent) const;
  bool is_untidy(const Lock& lock, const Extent& extent);
  Status finish_pass();

  Environment& env_;
  CacheDevices& devices_;
  BucketTable& table_;
  Allocator& allocator_;
  DataWriter& writer_;
  NodeStore& store_;
  BTree& tree_;
  VolumeTable& volumes_;
  BlindWrites& blind_;
  ExtentMap& map_;
  Checkpointer& checkpointer_;
  Mover& mover_;
  Appraiser& appraiser_;

  Gate gate_;  // For what follows.
  std::optional<Pass> pass_;
  TimePoint next_attempt_;     // After a rest, or a pass that could not do its work.
  TimePoint next_compaction_;  // After one that freed nothing.
  uint64_t requests_seen_ = 0;
  uint64_t zeroes_at_last_sweep_ = 0;
  Job job_;
};

}  // namespace bcache
