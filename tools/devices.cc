// The commands that change a cache's devices: mirror add, mirror remove and resize.
#include <fcntl.h>

#include "engine/control/device_commands.h"
#include "engine/control/values.h"
#include "tools/console.h"
#include "tools/progress_meter.h"
#include "tools/target.h"

namespace bcache {
namespace {

// Passes the command to the server; or else does it on the cache that `offline` describes.
Status change_devices(const Invocation& invocation, const ControlRequest& request,
                      const std::function<Result<Invocation>()>& offline,
                      const CacheChange& afterwards = {}) {
  return either_way(invocation, request, [&]() -> Status {
    const Result<Invocation> direct = offline();
    TRY(direct);
    ProgressMeter meter(invocation);
    const auto change = [&](OpenCache& cache) {
      return run_device_command(cache, request, Shrinking::kAllowed, meter.callback());
    };
    return meter.conclude(change_offline(*direct, change, afterwards));
  });
}

// Getting the two halves the wrong way round would overwrite the newer data with the older.
Status refuse_current_half(const Invocation& invocation, const std::string& path) {
  if (!open_cache_devices(quiet_runtime(), {path}, Access::kUnlockedReadOnly)) return {};
  FileNoteStore notes;
  const auto both =
      open_cache(quiet_runtime(), notes, {invocation.cache, path}, Access::kUnlockedReadOnly, {});
  if (!both) return {};
  for (const DeviceReport& device : both->set->report().devices) {
    if (device.path != path) continue;
    return Error{EEXIST, path +
                             " is an up-to-date half of this mirror; the device to overwrite "
                             "comes second"};
  }
  return {};
}

Status cut_files(OpenCache& cache, ByteCount size) {
  for (const DeviceReport& used : cache.set->report().devices) {
    for (const auto& device : cache.devices) {
      if (device->name() != used.path || device->is_block_device()) continue;
      if (ftruncate(device->descriptor(), static_cast<off_t>(size.value)) != 0) {
        return file_error("truncating", device->name());
      }
    }
  }
  return {};
}

}  // namespace

Status run_mirror_add(const Invocation& invocation) {
  ControlRequest request = request_of(invocation);
  const std::string path = absolute_path(request.arguments.front());
  request.arguments = {path};
  if (const ByteCount size = invocation.new_cache.size)
    request.arguments.push_back(print_size(size));
  const auto offline = [&]() -> Result<Invocation> {
    TRY(refuse_current_half(invocation, path));
    Invocation direct = invocation;
    direct.degraded = true;
    return direct;
  };
  TRY(change_devices(invocation, request, offline));
  print_notice("from now on, start nbdkit with cache= for each of the two devices");
  return {};
}

Status run_mirror_remove(const Invocation& invocation) {
  ControlRequest request = request_of(invocation);
  std::string& device = request.arguments.front();
  const bool is_path = device != "missing" && access(device.c_str(), F_OK) == 0;
  if (is_path) device = absolute_path(device);
  return change_devices(invocation, request, [&] {
    Invocation direct = invocation;
    if (!direct.mirror && is_path && canonical_path(device) != canonical_path(direct.cache)) {
      direct.mirror = device;
    }
    direct.degraded = !is_path || direct.mirror;
    return direct;
  });
}

Status run_resize(const Invocation& invocation) {
  ControlRequest request = request_of(invocation);
  const ByteCount size = invocation.new_cache.size;
  if (size) request.arguments = {print_size(size)};
  return change_devices(
      invocation, request, [&] { return invocation; },
      [&](OpenCache& cache) { return size ? cut_files(cache, size) : Status(); });
}

}  // namespace bcache
