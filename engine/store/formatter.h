// Making a new cache, and telling what is on a device.
#pragma once

#include "engine/base/runtime.h"
#include "engine/format/backing_label.h"
#include "engine/format/superblock.h"
#include "engine/io/device.h"

namespace bcache {

enum class DeviceContent {
  kBlank,         // The first MiB is.
  kCache,         // Every superblock copy has our magic, and nothing foreign comes before.
  kDamagedCache,  // Some copy has our magic. Another program may have taken the device since.
  kOther,
};

// Only reads.
Result<DeviceContent> classify_device(Device& device);

struct FormatOptions {
  GeometryRequest geometry;
  std::string label;  // At most kLongestLabel bytes.
};

// What `format_cache` would refuse.
Status check_format(Runtime& runtime, const std::vector<Device*>& devices,
                    const FormatOptions& options);

// Makes an empty cache of `devices` (two for a mirror), whatever they held. Bad options change
// nothing. A power cut leaves what was there or the empty cache.
Status format_cache(Runtime& runtime, const std::vector<Device*>& devices,
                    const FormatOptions& options);

// Gives a backing device the label of Linux bcache, whatever it held. Returns its UUID.
Result<Uuid> format_backing(Runtime& runtime, Device& device, const BackingLabel::Options& options);

// The parts of making a cache which adding a device to a mirror needs too.
Result<Member> plan_member(Runtime& runtime, const Device& device, const Geometry& geometry);
Status wipe_superblocks(Device& device);
// All but the superblocks. In a file, this also spares commits the filesystem's work of a first
// write.
Status blank_header_and_journal(Device& device, const Geometry& geometry);

}  // namespace bcache
