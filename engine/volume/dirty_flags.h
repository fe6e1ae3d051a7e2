// The flags outside the index which say that a backing is incomplete: the superblock's, the host's
// claim, and the backing's own mark. Each is raised before any data turns dirty. The last two
// are lowered again once the cache durably has none.
#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/identity/host_claim.h"
#include "engine/store/retirement.h"
#include "engine/store/store.h"

namespace bcache {

// Thread-safe.
class DirtyFlags {
 public:
  // `writes` is what clients' writes hold.
  DirtyFlags(Store& store, Retirement& retirement, VolumeId id, BackingFlusher& flusher,
             RangeLocks& writes)
      : store_(store), retirement_(retirement), id_(id), flusher_(flusher), writes_(writes) {}

  // The first two may be null. No other call may be under way.
  void attach(std::shared_ptr<BackingMarks> marks, std::unique_ptr<HostClaim> claim,
              bool can_be_raised);

  // See HostClaim.
  Status become_writer(bool caches) { return claim_ ? claim_->become_writer(caches) : Status(); }
  // Before anything is written: has a backing with marks name this cache.
  Status claim_backing();
  // Before anything turns dirty. Cheap if they are raised already. False if one cannot be, such as
  // the mark on a backing that is offline, or if the backing could not be recognized after a crash.
  // Then nothing may.
  Result<bool> raise();
  // The same from within a flush of the backing, where it cannot be marked.
  Status raise_during_flush();
  // Lowers them if the backing is complete. The backing's mark needs `writable`.
  Status settle(bool writable);

  // When the volume leaves the cache, and when it comes back.
  Status mark_detached();
  Status mark_rejoined();

  std::string problem() const { return claim_ ? claim_->problem() : ""; }
  bool is_forced() const { return marks_ && marks_->is_forced(); }

 private:
  bool is_complete();
  bool is_unrecognizable();

  Store& store_;
  Retirement& retirement_;
  const VolumeId id_;
  BackingFlusher& flusher_;
  RangeLocks& writes_;
  std::shared_ptr<BackingMarks> marks_;
  std::unique_ptr<HostClaim> claim_;
  bool can_be_raised_ = false;
  bool is_known_by_samples_ = false;
};

}  // namespace bcache
