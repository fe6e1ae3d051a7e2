// The flags outside the index which say that a backing is incomplete: the superblock's, and that in
// the backing's label. Each is raised before any data turns dirty. The label's is lowered again
// once the cache durably has none.
#pragma once

#include "engine/backing/labelled_backing.h"
#include "engine/store/retirement.h"
#include "engine/store/store.h"

namespace bcache {

// Thread-safe.
class DirtyFlags {
 public:
  // `label` is null for a plain backing. `writes` is what clients' writes hold.
  DirtyFlags(Store& store, Retirement& retirement, VolumeId id, BackingFlusher& flusher,
             RangeLocks& writes, std::shared_ptr<LabelledBacking> label)
      : store_(store),
        retirement_(retirement),
        id_(id),
        flusher_(flusher),
        writes_(writes),
        label_(std::move(label)) {}

  // Before anything is written: has the label name this cache.
  Status claim();
  // Before anything turns dirty. Cheap if they are raised already.
  Status raise();
  // The same from within a flush of the backing, where a label cannot be written.
  Status raise_during_flush();
  // Lowers them if the backing is complete. Only for a backing that may be written.
  Status settle();

  // When the volume leaves the cache, and when it comes back.
  Status mark_detached();
  Status mark_rejoined();

  bool is_forced() const { return label_ && label_->is_forced(); }

 private:
  bool is_complete();
  LabelledBacking::FlushMaker label_flusher();

  Store& store_;
  Retirement& retirement_;
  const VolumeId id_;
  BackingFlusher& flusher_;
  RangeLocks& writes_;
  const std::shared_ptr<LabelledBacking> label_;
};

}  // namespace bcache
