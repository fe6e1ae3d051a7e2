#include "engine/volume/dirty_flags.h"

namespace bcache {

Status DirtyFlags::claim_label() { return label_ ? label_->claim(label_flusher()) : Status(); }

Result<bool> DirtyFlags::raise() {
  if (!can_be_raised_ || (claim_ && !claim_->stake())) return false;
  TRY(store_.superblocks.announce_dirty());
  if (label_) TRY(label_->mark_dirty(label_flusher()));
  return true;
}

Status DirtyFlags::raise_during_flush() {
  if (label_) return Error{EBUSY, "the backing is labelled"};
  if (claim_) TRY(claim_->stake());
  return store_.superblocks.announce_dirty();
}

Status DirtyFlags::settle(bool writable) {
  if (writable) TRY(claim_label());
  for (;;) {
    const bool label_is_raised = label_ && label_->says_dirty();
    if (!(label_is_raised || (claim_ && claim_->may_stand())) || !is_complete()) return {};
    // A flush may hang, so it is waited for here, and never while writes are held up.
    (void)std::lock_guard(flusher_.gate());

    const RangeLocks::Claim no_writes = writes_.lock(id_.span());
    if (!is_complete()) return {};
    TRY(retirement_.commit(id_));
    if (!is_complete()) return {};
    if (label_is_raised) TRY(label_->mark_complete(label_flusher()));
    const std::unique_lock no_flush(flusher_.gate(), std::try_to_lock);
    if (!no_flush) continue;
    if (claim_ && is_complete()) claim_->withdraw();
    return {};
  }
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
