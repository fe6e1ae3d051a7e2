#include "engine/volume/dirty_flags.h"

#include "engine/identity/verdict.h"

namespace bcache {

void DirtyFlags::attach(std::shared_ptr<BackingMarks> marks, std::unique_ptr<HostClaim> claim,
                        bool can_be_raised) {
  marks_ = std::move(marks);
  claim_ = std::move(claim);
  can_be_raised_ = can_be_raised;
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  is_known_by_samples_ = record != nullptr && is_known_by_samples(*record);
}

// The next start would refuse the dirty data of a backing that could not be sampled.
bool DirtyFlags::is_unrecognizable() {
  if (!is_known_by_samples_) return false;
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  return record != nullptr && record->evidence.witnesses.empty();
}

Status DirtyFlags::claim_backing() {
  return marks_ ? marks_->claim(flusher_.flush_maker()) : Status();
}

Result<bool> DirtyFlags::raise() {
  if (!can_be_raised_ || is_unrecognizable() || (claim_ && !claim_->stake())) return false;
  TRY(store_.superblocks.announce_dirty());
  if (marks_) TRY(marks_->mark_dirty(flusher_.flush_maker()));
  return true;
}

Status DirtyFlags::raise_during_flush() {
  if (marks_) return Error{EBUSY, "the backing would have to be marked"};
  if (is_unrecognizable()) return Error{EBUSY, "the backing would have to be sampled"};
  if (claim_) TRY(claim_->stake());
  return store_.superblocks.announce_dirty();
}

Status DirtyFlags::settle(bool writable) {
  if (writable) TRY(claim_backing());
  for (;;) {
    const bool mark_is_raised = marks_ && marks_->says_dirty();
    if (!(mark_is_raised || (claim_ && claim_->may_stand())) || !is_complete()) return {};
    // A flush may hang, so it is waited for here, and never while writes are held up.
    (void)std::lock_guard(flusher_.gate());

    const RangeLocks::Claim no_writes = writes_.lock(id_.span());
    if (!is_complete()) return {};
    TRY(retirement_.commit(id_));
    if (!is_complete()) return {};
    if (mark_is_raised) TRY(marks_->mark_complete(flusher_.flush_maker()));
    const std::unique_lock no_flush(flusher_.gate(), std::try_to_lock);
    if (!no_flush) continue;
    if (claim_ && is_complete()) claim_->withdraw();
    return {};
  }
}

Status DirtyFlags::mark_detached() {
  return marks_ ? marks_->mark_detached(flusher_.flush_maker()) : Status();
}

Status DirtyFlags::mark_rejoined() {
  return marks_ ? marks_->mark_complete(flusher_.flush_maker()) : Status();
}

bool DirtyFlags::is_complete() {
  if (store_.devices.failed()) return retirement_.left_behind(id_.span()).empty();
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  return record == nullptr || !record->dirty;
}

}  // namespace bcache
