#include "filter/service.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {

Service::Service(const Parameters& parameters, int thread_model)
    : parameters_(parameters),
      identifier_(parameters),
      plugin_(runtime_, parameters.plugin, thread_model) {}

Status Service::open() {
  const Configuration& configuration = parameters_.configuration;
  const bool single = configuration.exports == Exports::kSingle;
  TRY(identifier_.check_apart_from_cache(""));

  const NewCache wanted{configuration.size, {configuration.geometry, configuration.label}};
  Result<OpenCache> cache = open_or_create_cache(runtime_, notes_, parameters_.cache_paths, wanted,
                                                 configuration.settings);
  TRY(cache);
  cache_ = std::move(*cache);
  if (single) TRY(cache_.set->precheck("", identifier_.identify("")));

  const Site site{*cache_.set, plugin_, identifier_, parameters_};
  exports_ = single ? ExportSet::single(site) : ExportSet::per_name(site);

  std::vector<std::string> paths;
  for (const auto& device : cache_.devices) paths.push_back(device->name());
  Result<std::unique_ptr<ControlServer>> control =
      ControlServer::bind(runtime_, *cache_.set, *this, configuration, paths);
  TRY(control);
  control_ = std::move(*control);

  // A filter is not told of -u, so root must expect it. Most servers never write a note.
  if (const Status held = geteuid() == 0 ? notes_.hold_open() : Status(); !held) {
    runtime_.log(Severity::kDebug, held.error().message);
  }
  return {};
}

void Service::start(nbdkit_backend* backend) {
  plugin_.set_backend(backend);
  cache_.set->start();
  control_->start();
}

void Service::stop() {
  exports_->apply_on_exit();
  control_->stop();
  exports_->release_all();
  report_dirty_data();
  if (const Status stopped = cache_.set->stop(); !stopped) {
    runtime_.log(Severity::kError, stopped.error().during("stopping the cache").message);
  }
}

void Service::report_dirty_data() {
  const std::string cache = printable(cache_.devices.front()->name());
  for (const VolumeReport& volume : cache_.set->report().volumes) {
    if (volume.thin || !volume.dirty) continue;
    runtime_.log(Severity::kNotice,
                 fmt::format("{0} of dirty data stays in {1}, and {2} is incomplete without it. To "
                             "finish, start the server again{3} and run `bcachectl drain {1}`",
                             human_size(volume.dirty), cache, backing_title(volume.name),
                             volume.name.empty() ? "" : ", connect a client to that export"));
  }
}

}  // namespace bcache
