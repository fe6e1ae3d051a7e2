#include "engine/volume/detachment.h"

namespace bcache {

Status Detachment::detach(const Progress& progress) {
  if (thin_) return Error{EINVAL, "a thin volume has no backing to detach"};
  const std::lock_guard turn(administration_);
  if (detached_record_) return {};
  const bool was_detached = session_.detached.exchange(true);
  Status status = forget(progress);
  if (!status && !detached_record_) session_.detached = was_detached;
  return status;
}

Status Detachment::forget(const Progress& progress) {
  // Once this has been held, no request is left that was routed before.
  (void)writes_.lock(id_.span());
  do {
    TRY(upkeep_.drain(progress));
    // It passes requests through already, and its record is what a retirement goes by.
    if (store_.devices.failed()) return {};
  } while (upkeep_.measure().dirty);
  // Writeback may have done the last of it after the drain. A backing that still said "dirty" once
  // the record has gone would be refused after a crash.
  TRY(marks_.settle(true));
  marks_.renew(true);
  {
    const RangeLocks::Claim stops_fills = writes_.lock(id_.span());
    const Lock lock(store_.env.metadata);
    if (store_.volumes.find(lock, id_)->dirty) {
      return Error{EAGAIN, "data became dirty again: try once more"};
    }
    // From here on the index takes no new key of this volume.
    store_.volumes.withdraw(lock, id_);
  }
  const Status erased = store_.map.erase_clean(id_.span());
  {
    const Lock lock(store_.env.metadata);
    if (!erased) store_.volumes.readmit(lock, id_);
    TRY(erased);
    detached_record_ = *store_.volumes.find(lock, id_);
    store_.volumes.erase(lock, id_, false);
  }
  TRY(store_.checkpointer.checkpoint());
  // Left saying "clean", it is just as true.
  marks_.set_detached(true).ignore();
  return {};
}

Status Detachment::rejoin() {
  const std::lock_guard turn(administration_);
  if (detached_record_) {
    TRY(marks_.set_detached(false));
    detached_record_->size = link_.size();
    detached_record_->pins = {};
    detached_record_->evidence = {};
    {
      // A read from before the detach may still want to fill. If a crash kept its key and not the
      // record, the next volume to take this number would serve that data.
      const Lock lock(store_.env.metadata);
      store_.volumes.put(lock, *detached_record_);
      store_.volumes.withdraw(lock, id_);
    }
    if (Epochs* epochs = upkeep_.epochs()) epochs->record_anew();  // Its tenure has moved on.
    monitor_.renew_evidence();
    TRY(store_.checkpointer.checkpoint());
    store_.volumes.readmit(Lock(store_.env.metadata), id_);
    detached_record_.reset();
  }
  session_.detached = false;
  return {};
}

}  // namespace bcache
