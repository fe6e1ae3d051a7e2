#include "engine/volume/dirty_flags.h"

namespace bcache {

Status DirtyFlags::claim() { return label_ ? label_->claim(label_flusher()) : Status(); }

Status DirtyFlags::raise() {
  TRY(store_.superblocks.announce_dirty());
  return label_ ? label_->mark_dirty(label_flusher()) : Status();
}

Status DirtyFlags::raise_during_flush() {
  return label_ ? Error{EBUSY, "the backing is labelled"} : raise();
}

Status DirtyFlags::settle() {
  if (!label_) return {};
  TRY(claim());
  if (!label_->says_dirty() || !is_complete()) return {};
  const RangeLocks::Claim no_writes = writes_.lock(id_.span());
  if (!is_complete()) return {};
  TRY(retirement_.commit(id_));
  return is_complete() ? label_->mark_complete(label_flusher()) : Status();
}

Status DirtyFlags::mark_detached() {
  return label_ ? label_->mark_detached(label_flusher()) : Status();
}

Status DirtyFlags::mark_rejoined() {
  return label_ ? label_->mark_complete(label_flusher()) : Status();
}

bool DirtyFlags::is_complete() {
  if (store_.devices.failed()) return retirement_.left_behind(id_.span()).empty();
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  return record == nullptr || !record->dirty;
}

LabelledBacking::FlushMaker DirtyFlags::label_flusher() {
  return [this] {
    return [this, failures = flusher_.failures()]() -> Status {
      TRY(flusher_.flush());
      return flusher_.failures() == failures ? Status()
                                             : Error{EIO, "a flush of the backing failed"};
    };
  };
}

}  // namespace bcache
