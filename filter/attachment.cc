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
  const Configuration& configuration = site_.parameters.configuration;
  Result<std::shared_ptr<Volume>> volume = site_.cache.attacher().attach({
      .name = name_,
      .label = configuration.exports == Exports::kSingle ? configuration.label : "",
      .identify = [&identifier = site_.identifier,
                   name = name_] { return identifier.identify(name); },
      .backing = backing_,
      .labelled = configuration.backing == BackingKind::kLabelled,
      .force_run = configuration.force_run,
  });
  TRY(volume);
  volume_ = std::move(*volume);
  return {};
}

bool Attachment::allow_writes() {
  if (!pool().writable()) return false;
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
}

void release_volume(const Site& site, const std::string& name) {
  if (const Status released = site.cache.attacher().release(name); !released) {
    site.plugin.runtime().log(
        Severity::kError, released.error().during("letting go of " + backing_title(name)).message);
  }
}

}  // namespace bcache
