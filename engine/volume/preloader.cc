#include "engine/volume/preloader.h"

#include "engine/base/scope_exit.h"

namespace bcache {
namespace {

constexpr Duration kPreloaderRest = std::chrono::milliseconds(500);

}  // namespace

Preloader::Preloader(Store& store, const VolumeRecord& record, const VolumeSession& session,
                     BackingLink& link, Filler& filler, ChangeMonitor& monitor,
                     std::function<void()> wake)
    : store_(store),
      title_(backing_title(record.name)),
      session_(session),
      link_(link),
      filler_(filler),
      monitor_(monitor),
      wake_(std::move(wake)) {}

void Preloader::begin(const PreloadOrder& order) {
  std::shared_ptr<const Profile> profile = order.profile;
  if (!dropped_.ranges.empty()) {
    ProfileBuilder both;
    for (const Profile& each : {profile ? *profile : Profile(), std::exchange(dropped_, {})}) {
      for (const SectorRange range : each.ranges)
        both.add({to_bytes(range.begin), to_bytes(range.end)});
    }
    profile = std::make_shared<Profile>(both.profile());
  }
  if ((!profile && !order.fills) || link_.sectors().empty()) return;
  auto copier = order.fills ? std::make_unique<Copier>(store_, session_, link_, filler_, monitor_,
                                                       title_, wake_)
                            : nullptr;
  const Lock lock(mutex_);
  is_asked_for_ = order.profile != nullptr;
  profile_ = std::move(profile);
  copier_ = std::move(copier);
  wake_();
}

void Preloader::reset(Profile dropped) {
  dropped_ = std::move(dropped);
  profile_.reset();
  load_.reset();
  copier_.reset();
}

Duration Preloader::step() {
  const bool may_fetch = !link_.is_offline() && link_.health().answers() &&
                         session_.mode(store_) != Mode::kNone && !store_.devices.failed();
  Lock lock(mutex_);
  if (profile_ && may_fetch) return load_some(lock);
  Copier* const copier = copier_.get();
  const Duration rest = profile_ ? kPreloaderRest : kUntilWoken;
  lock.unlock();
  return copier != nullptr ? std::min(copier->step(may_fetch), rest) : rest;
}

// A thread that finds enough others at work leaves. The last one goes on to the filling.
Duration Preloader::load_some(Lock& lock) {
  if (loading_ >= (load_ ? load_->threads() : 1)) return kUntilWoken;
  if (load_ && !load_->has_next()) {
    if (loading_ != 0) return kUntilWoken;
    load_.reset();
    profile_.reset();
    return kAgain;
  }
  ++loading_;
  const OnLeaving done([this] { --loading_; });
  if (load_) {
    if (loading_ < load_->threads()) wake_();
    const Unlocked unlocked(lock);
    load_->fetch_next().ignore();  // Whoever needs it fetches it again, and sees the error.
    return kAgain;
  }
  load_ = [&] {
    const Unlocked unlocked(lock);
    return std::make_unique<ProfileLoad>(store_, link_, filler_, *profile_,
                                         Filler::Purpose::kExpected);
  }();
  if (const Status fits = load_->check_fit(); !fits && is_asked_for_)
    store_.env.runtime.log(Severity::kNotice, fits.error().during("bcache-warm").message);
  return kAgain;
}

void Preloader::describe(VolumeReport& report) const {
  Lock lock(mutex_);
  if (load_) {
    report.profile_left = load_->total() - load_->done();
  } else if (profile_) {
    report.profile_left = profile_->size();
  }
  const Copier* const copier = copier_.get();
  lock.unlock();
  if (copier == nullptr) return;
  report.fill = copier->report();
  if (report.fill.state == FillState::kFilling && !link_.health().answers())
    report.fill.state = FillState::kPaused;
}

}  // namespace bcache
