#include "filter/service.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <set>

#include "engine/backing/labelled_backing.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

Result<BackingLabel> read_label(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return file_error("opening", path);
  ByteVector bytes(BackingLabel::kPlace.length().value);
  const ssize_t count = pread(file.get(), bytes.data(), bytes.size(),
                              static_cast<off_t>(BackingLabel::kPlace.begin.value));
  if (count < 0) return file_error("reading the label of", path);
  return BackingLabel::decode(ConstBytes(bytes).first(count));
}

// The single export may be one of those disks, and would be served without its dirty data.
Status refuse_dirty_exports(const CacheReport& report) {
  for (const VolumeReport& volume : report.volumes) {
    if (volume.name.empty() || volume.thin || !volume.dirty) continue;
    return Error{ESTALE, fmt::format("the cache has dirty data for {}. Start with "
                                     "bcache-exports=per-name, connect to that export and drain it",
                                     backing_title(volume.name))};
  }
  return {};
}

}  // namespace

Service::Service(const Parameters& parameters, int thread_model)
    : parameters_(parameters),
      identifier_(parameters),
      plugin_(runtime_, parameters.plugin, thread_model) {}

Status Service::open_cache() {
  const Configuration& configuration = parameters_.configuration;
  const bool single = configuration.exports == Exports::kSingle;
  const bool labelled = configuration.backing == BackingKind::kLabelled;
  TRY(identifier_.check_apart_from_cache(""));

  // Any other label is judged when the first client connects.
  std::optional<BackingLabel> label;
  if (const auto file = parameters_.plugin.unaltered_file(); file && single && labelled) {
    Result<BackingLabel> found = read_label(*file);
    TRY(found);
    label = std::move(*found);
  }
  const auto suits_a_new_cache = [&] {
    return label ? judge_label(*label, {.force_run = configuration.force_run}).status() : Status();
  };

  Result<OpenCache> cache = open_or_create_cache(
      runtime_, notes_, parameters_.cache_paths,
      {configuration.size, {configuration.geometry, configuration.label}, suits_a_new_cache},
      configuration.settings);
  TRY(cache);
  cache_ = std::move(*cache);
  if (!configuration.force_run) TRY(cache_.set->check_up_to_date());
  if (single) TRY(refuse_dirty_exports(cache_.set->report()));
  if (label) return cache_.set->attacher().precheck_label("", *label, configuration.force_run);
  return single && !labelled ? cache_.set->attacher().precheck("", identifier_.identify(""))
                             : Status();
}

Status Service::open() {
  TRY(open_cache());
  const Configuration& configuration = parameters_.configuration;
  const Site site{*cache_.set, plugin_, identifier_, parameters_};
  const bool single = configuration.exports == Exports::kSingle;
  exports_ = ExportSet::with_thin_volumes(
      site, single ? ExportSet::single(site) : ExportSet::per_name(site));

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

Status Service::list_thin_volumes(nbdkit_exports* exports) {
  std::set<std::string> listed;
  for (size_t i = 0; i < nbdkit_exports_count(exports); ++i) {
    listed.insert(nbdkit_get_export(exports, i).name);
  }
  for (const VolumeReport& volume : cache_.set->report().volumes) {
    if (!volume.thin || listed.contains(volume.name)) continue;
    if (nbdkit_add_export(exports, volume.name.c_str(), nullptr) == -1) {
      return Error::from_errno(errno, "listing the thin volumes");
    }
  }
  return {};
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
