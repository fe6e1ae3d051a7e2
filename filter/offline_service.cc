#include "filter/offline_service.h"

namespace bcache {

Error stale_client() {
  return {ESTALE,
          "the backing is no longer what this client was served offline; it must connect anew"};
}

Status OfflineService::resume_offline() {
  if (seat_) return {};
  AttachRequest request = site_.identifier.identify("");
  seat_.emplace(site_.occupancy, request.places);
  request.occupy = [this](Occupation occupation) { return seat_->take(occupation); };
  const auto volume = site_.cache.attacher().attach_offline(request, search_.outage);
  if (!volume) seat_.reset();
  TRY(volume);
  // It can fetch nothing, but tells how much is local.
  (*volume)->preloader().begin({.fills = site_.parameters.preload.fills});
  takes_writes_ = has_writers_ && allow_writes_if_alone(site_, **volume, *seat_);
  resume(*volume);
  return {};
}

bool OfflineService::allow_writes() {
  if (!takes_writes_) takes_writes_ = allow_writes_if_alone(site_, *volume_, *seat_);
  has_writers_ |= takes_writes_;
  return takes_writes_;
}

void OfflineService::suspend() {
  if (!seat_) return;
  {
    Lock lock(mutex_);
    const std::shared_ptr<Volume> until_idle = std::exchange(volume_, nullptr);
    while (requests_ != 0) changed_.wait(lock);
  }
  release_volume(site_, "");
  seat_.reset();
}

void OfflineService::hand_over(std::shared_ptr<Volume> volume, bool takes_writes) {
  takes_writes_ = takes_writes;
  is_handed_over_ = true;
  resume(std::move(volume));
}

void OfflineService::resume(std::shared_ptr<Volume> volume) {
  const Lock lock(mutex_);
  volume_ = std::move(volume);
  changed_.notify_all();
}

void OfflineService::end() {
  const Lock lock(mutex_);
  has_ended_ = true;
  changed_.notify_all();
}

Status OfflineService::check_writable() const {
  return takes_writes_ ? Status() : Error{EROFS, "the backing has turned out to be read-only"};
}

Result<Volume*> OfflineService::enter() {
  Lock lock(mutex_);
  while (!volume_ && !has_ended_) changed_.wait(lock);
  // A change that the judgement missed may be found later.
  if (has_ended_ || volume_->sentry().changes_found() != 0) return stale_client();
  ++requests_;
  return volume_.get();
}

void OfflineService::leave() {
  const Lock lock(mutex_);
  if (--requests_ == 0 && !volume_) changed_.notify_all();
}

bool OfflineService::is_offline() {
  const Lock lock(mutex_);
  return volume_ && !is_handed_over_;
}

}  // namespace bcache
