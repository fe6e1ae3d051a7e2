#include "engine/control/device_commands.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/control/readings.h"
#include "engine/control/values.h"
#include "engine/io/signatures.h"

namespace bcache {
namespace {

// 0 if it was left out.
Result<ByteCount> size_argument(const ControlRequest& request, size_t index) {
  if (index >= request.arguments.size()) return 0_B;
  const std::optional<ByteCount> size = parse_size(request.arguments[index]);
  if (size && *size >= kMinimumCacheSize) return *size;
  return Error{EINVAL, "expected a size of at least " + print_size(kMinimumCacheSize)};
}

// The latest, since a device that has vanished may have left its name to another.
AioDevice* held_device(const OpenCache& cache, const std::string& path) {
  struct stat wanted {};
  if (stat(path.c_str(), &wanted) != 0) return nullptr;
  AioDevice* found = nullptr;
  for (const auto& device : cache.devices) {
    struct stat held {};
    if (fstat(device->descriptor(), &held) == 0 && same_file(held, wanted)) found = device.get();
  }
  return found;
}

// Its place in the report, if the cache is using it.
std::optional<size_t> place_of(const AioDevice* device, const CacheReport& report) {
  for (size_t i = 0; device != nullptr && i < report.devices.size(); ++i) {
    if (report.devices[i].path == device->name()) return i;
  }
  return std::nullopt;
}

Status add_mirror_device(OpenCache& cache, const std::string& path, ByteCount size, bool force,
                         const Progress& progress) {
  const CacheReport report = cache.set->report();
  AioDevice* const held = held_device(cache, path);
  if (place_of(held, report)) return Error{EEXIST, printable(path) + " is in the cache already"};
  if (std::ranges::count(report.devices, DeviceState::kActive, &DeviceReport::state) > 1) {
    return Error{EEXIST, "the cache has two devices already: remove one first"};
  }
  const auto add = [&](AioDevice& device) -> Status {
    make_private(device);
    TRY(cache.set->add_mirror(device, progress));
    return sign_cache(device);
  };
  if (held != nullptr) {
    if (!force) TRY(require_blank(*held));
    return add(*held);
  }
  return overwrite_device(path, size, force, [&](std::unique_ptr<AioDevice> device) -> Status {
    TRY(device->stop_copying_on_write());
    return add(*cache.devices.emplace_back(std::move(device)));
  });
}

Status remove_mirror_device(OpenCache& cache, const std::string& name) {
  const CacheReport report = cache.set->report();
  if (report.devices.size() < kMaxDevices) return Error{EINVAL, "the cache is not a mirror"};
  std::optional<size_t> place = place_of(held_device(cache, name), report);
  for (size_t i = 0; i < report.devices.size(); ++i) {
    const DeviceReport& device = report.devices[i];
    const bool missing = device.state == DeviceState::kMissing;
    if (name == device.uuid.to_string() || (missing && name == "missing")) place = i;
  }
  if (place) return cache.set->remove_mirror(*place);
  return Error{ENOENT,
               fmt::format("the cache is using no device '{}'; give a path or UUID from "
                           "{}, or the word 'missing' for one that is lost",
                           printable(name), advise("show", subject_of(report).first_device()))};
}

Status resize_cache(OpenCache& cache, ByteCount size, Shrinking shrinking,
                    const Progress& progress) {
  const CacheReport report = cache.set->report();
  std::vector<AioDevice*> in_use;
  ByteCount available(UINT64_MAX);
  for (const auto& device : cache.devices) {
    if (!place_of(device.get(), report)) continue;
    TRY(device->extend(0_B));
    available = std::min(available, device->size());
    in_use.push_back(device.get());
  }
  if (in_use.empty()) return Error{EIO, "the cache has no working device"};
  if (!size) size = available;

  const uint64_t buckets = size / report.geometry.bucket_size;
  TRY(report.geometry.check_new_size(buckets));
  for (const DeviceReport& device : report.devices) {
    const bool shrinks = device.state != DeviceState::kMissing && buckets < device.buckets;
    if (shrinks && shrinking == Shrinking::kRefused) {
      return Error{EBUSY, "a cache can shrink only while no server holds it"};
    }
  }
  for (AioDevice* device : in_use) TRY(device->extend(size));
  return cache.set->resize(size, progress);
}

}  // namespace

bool is_device_command(const ControlRequest& request) {
  return request.command == "mirror add" || request.command == "mirror remove" ||
         request.command == "resize";
}

Status run_device_command(OpenCache& cache, const ControlRequest& request, Shrinking shrinking,
                          const Progress& progress) {
  const bool resizes = request.command == "resize";
  const Result<ByteCount> size = size_argument(request, resizes ? 0 : 1);
  TRY(size);
  if (resizes) return resize_cache(cache, *size, shrinking, progress);
  if (request.arguments.empty()) return Error{EINVAL, "the device's path is missing"};
  if (request.command == "mirror remove") return remove_mirror_device(cache, request.arguments[0]);
  return add_mirror_device(cache, request.arguments[0], *size, request.force, progress);
}

}  // namespace bcache
