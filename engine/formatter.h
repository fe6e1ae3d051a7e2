// Making a new cache, and telling what is on a device.
#pragma once

#include "engine/base/runtime.h"
#include "engine/format/geometry.h"
#include "engine/io/device.h"

namespace bcache {

enum class DeviceContent {
  kBlank,         // The first MiB is zero.
  kCache,         // The first 4 KiB are blank, and every superblock copy has our magic.
  kDamagedCache,  // Some copy has our magic. Another program may have taken the device since.
  kOther,
};

// Only reads.
Result<DeviceContent> classify_device(Device& device);

struct FormatOptions {
  GeometryRequest geometry;
  std::string label;  // At most kLongestLabel bytes.
};

inline constexpr size_t kLongestLabel = 128;

// Makes an empty cache of `devices` (two for a mirror), whatever they held. Bad options change
// nothing. A power cut leaves what was there or the empty cache.
Status format_cache(Runtime& runtime, const std::vector<Device*>& devices,
                    const FormatOptions& options);

}  // namespace bcache
