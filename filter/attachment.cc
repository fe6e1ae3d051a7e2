#include "filter/attachment.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {

std::string backing_title(const std::string& name) {
  return name.empty() ? "the backing" : fmt::format("export \"{}\"", printable(name));
}

Attachment::Attachment(const Site& site, std::string name)
    : site_(site),
      name_(std::move(name)),
      backing_(std::make_shared<PluginBacking>(site.plugin, site.cache.settings())) {}

Status Attachment::attach() {
  AttachRequest request = site_.identifier.identify(name_);
  seat_.emplace(site_.occupancy, request.places);
  request.backing = backing_;
  request.occupy = [this](Tenure tenure) { return seat_->take(tenure); };
  Result<std::shared_ptr<Volume>> volume = site_.cache.attacher().attach(request);
  if (!volume) seat_.reset();
  TRY(volume);
  volume_ = std::move(*volume);
  return {};
}

bool Attachment::allow_writes() {
  if (!pool().writable()) return false;
  // Many clients open for writing only to read, so outside writeback mode the place is not taken
  // before the first write.
  const Mode mode = volume_->mode();
  const Status alone = mode == Mode::kWriteback ? seat_->take(Tenure::kSole)
                       : mode == Mode::kNone    ? Status()
                                                : seat_->check(Tenure::kWriter);
  if (!alone) {
    site_.plugin.runtime().log(
        Severity::kError,
        alone.error().during(backing_title(name_) + " is read-only for now").message);
    return false;
  }
  volume_->upkeep().allow_writes();
  writes_allowed_ = true;
  return true;
}

bool Attachment::wants_writes(ControlHost::Use use) const {
  const bool labelled = site_.parameters.configuration.backing == BackingKind::kLabelled;
  return use == ControlHost::Use::kWrite && (labelled || volume_->report().dirty);
}

Status Attachment::check_usable(ControlHost::Use use) {
  if (use == ControlHost::Use::kRead || pool().writable() || !volume_->report().dirty) return {};
  return Error{EROFS, backing_title(name_) + " can only be opened read-only"};
}

void Attachment::apply_on_exit(const Progress& progress) {
  if (!writes_allowed_ || site_.cache.settings().on_exit.get() != OnExit::kDrain) return;
  Runtime& runtime = site_.plugin.runtime();
  if (const ByteCount dirty = volume_->report().dirty) {
    runtime.log(Severity::kNotice, fmt::format("writing {} of dirty data to {}", human_size(dirty),
                                               backing_title(name_)));
  }
  // On the thread of a connection that has closed, the delay and rate filters fail every request.
  Status drained;
  runtime.spawn("bcache-drain", [&] { drained = volume_->upkeep().drain(progress); }).reset();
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

void release_volume(const Site& site, const std::string& name) {
  if (const Status released = site.cache.attacher().release(name); !released) {
    site.plugin.runtime().log(
        Severity::kError, released.error().during("letting go of " + backing_title(name)).message);
  }
}

}  // namespace bcache
