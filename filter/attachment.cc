#include "filter/attachment.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {

Attachment::Attachment(const Site& site, std::string name)
    : site_(site),
      name_(std::move(name)),
      backing_(std::make_shared<PluginBacking>(site.plugin, site.cache.settings())),
      may_hang_(site.identifier.may_hang(name_)),
      guard_(site.cache.guard(backing_, {backing_title(name_), may_hang_})) {}

Status Attachment::open_shared(bool read_only) {
  return guard_->request(
      [backing = backing_, read_only] { return backing->pool().open_shared(read_only); });
}

std::optional<ByteCount> Attachment::look_at_size() {
  if (!guard_->health().answers()) return std::nullopt;
  const auto size = std::make_shared<std::optional<ByteCount>>();
  const Status looked = guard_->errand([backing = backing_, size] {
    *size = backing->pool().look_at_size();
    return Status();
  });
  return looked ? *size : std::nullopt;
}

// To look at a file hangs when its filesystem does. An ETag's request has a time limit of its own.
StampSource Attachment::guarded(StampSource stamps) const {
  if (!may_hang_ || stamps.is_remote) return stamps;
  stamps.read = [guard = guard_.get(), plugin = &site_.plugin,
                 read = stamps.read](StampSource::Reading how) {
    const auto stamp = std::make_shared<Stamp>();
    const Status was_read = guard->errand([=] {
      const Plugin::Call call(*plugin);
      *stamp = read(how);
      return Status();
    });
    return was_read ? *stamp : Stamp();
  };
  return stamps;
}

bool Attachment::has_same_medium() const {
  return medium_ == 0 || site_.identifier.identify(name_).identity.medium == medium_;
}

Status Attachment::grow(ByteCount size) {
  TRY(guard_->request([backing = backing_, size] { return backing->pool().grow(size); }));
  return volume_->follow_growth();
}

Status Attachment::probe() {
  const BackingInfo info = pool().info();
  const std::optional<VolumeRecord> known = site_.cache.catalog().record_of(name_);
  if (known && looks_like_error_page(info.size, known->size))
    return Error{kUnreachable, backing_title(name_) + " gives an error page"};
  ByteVector first(std::min(info.size, std::max(info.minimum_block, kSectorSize)).value);
  const Status read = first.empty() ? Status() : guard_->read(0_B, first, Urgency::kClient);
  return read ? read : Error{kUnreachable, read.error().message};
}

bool Attachment::is_out_of_reach(const Error& error) {
  if (error.code == kNoAnswer || error.code == kUnreachable || error.code == kErrorPage)
    return true;
  // A plugin such as S3 connects only when it is first read.
  return error.code != ESTALE && guard_->health().wants_probe;
}

Status Attachment::attach(bool needs_stamp) {
  AttachRequest request = site_.identifier.identify(name_);
  seat_.emplace(site_.occupancy, request.places);
  medium_ = request.identity.medium;
  request.backing = guard_;
  request.is_read_only = site_.is_read_only;
  request.needs_stamp = needs_stamp;
  request.stamps = guarded(std::move(request.stamps));
  request.occupy = [this](Occupation occupation) { return seat_->take(occupation); };
  Result<std::shared_ptr<Volume>> volume = site_.cache.attacher().attach(request);
  if (!volume) seat_.reset();
  TRY(volume);
  volume_ = std::move(*volume);
  has_been_attached_ = true;
  volume_->preloader().begin(site_.parameters.preload);
  return {};
}

bool Attachment::allow_writes() {
  if (!pool().writable() || !allow_writes_if_alone(site_, *volume_, *seat_)) return false;
  writes_allowed_ = true;
  return true;
}

bool Attachment::wants_writes(ControlHost::Use use) const {
  const bool has_marks = site_.parameters.configuration.backing != BackingKind::kPlain;
  return use == ControlHost::Use::kWrite && (has_marks || volume_->report().dirty);
}

Status Attachment::check_may_claim() const {
  if (!site_.is_read_only || writes_allowed_ || volume_->was_found_as_owner() ||
      site_.parameters.configuration.backing != BackingKind::kJournaled) {
    return {};
  }
  return Error{EROFS,
               "that would make this cache the backing's owner, which a read-only server does not "
               "do. To take the disk, start nbdkit without -r"};
}

Status Attachment::check_usable(ControlHost::Use use) {
  if (use == ControlHost::Use::kRead || pool().writable()) return {};
  TRY(check_may_claim());
  // Even with nothing to drain, a journal's header would be written.
  const bool is_journaled = site_.parameters.configuration.backing == BackingKind::kJournaled;
  if (!is_journaled && !volume_->report().dirty) return {};
  return Error{EROFS, backing_title(name_) + " can only be opened read-only"};
}

void Attachment::apply_on_exit(const Progress& progress) const {
  if (!writes_allowed_ || site_.cache.settings().on_exit.get() != OnExit::kDrain) return;
  Runtime& runtime = site_.plugin.runtime();
  if (const ByteCount dirty = volume_->report().dirty) {
    runtime.log(Severity::kNotice, fmt::format("writing {} of dirty data to {}", human_size(dirty),
                                               backing_title(name_)));
  }
  // On the thread of a connection that has closed, the delay and rate filters fail every request.
  Status drained;
  run_apart(runtime, "bcache-drain", [&] { drained = volume_->upkeep().drain(progress); });
  if (!drained && drained.error().code != ECANCELED) {
    runtime.log(Severity::kError,
                drained.error().during("could not drain to " + backing_title(name_)).message);
  }
}

void Attachment::release() {
  if (!volume_) return;
  volume_.reset();
  writes_allowed_ = false;
  release_volume(site_, name_);
  seat_.reset();
}

bool Attachment::close() {
  if (has_abandoned_calls()) return false;
  pool().close();
  return true;
}

bool allow_writes_if_alone(const Site& site, Volume& volume, Occupancy::Seat& seat) {
  // Many clients open for writing only to read, so outside writeback mode the place is not taken
  // before the first write.
  const Mode mode = volume.mode();
  const Status alone = mode == Mode::kWriteback ? seat.take(Occupation::kSole)
                       : mode == Mode::kNone    ? Status()
                                                : seat.check(Occupation::kWriter);
  if (!alone) {
    site.plugin.runtime().log(
        Severity::kError,
        alone.error().during(backing_title(volume.name()) + " is read-only for now").message);
    return false;
  }
  volume.upkeep().allow_writes();
  return true;
}

void release_volume(const Site& site, const std::string& name) {
  if (const Status released = site.cache.attacher().release(name); !released) {
    site.plugin.runtime().log(
        Severity::kError, released.error().during("letting go of " + backing_title(name)).message);
  }
}

}  // namespace bcache
