#include "engine/store/formatter.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/io/signatures.h"
#include "engine/journal/superblock_store.h"

namespace bcache {
namespace {

constexpr ByteCount kBlankProbe = 1_MiB;

Status write_zeroes(Device& device, ByteRange range) {
  const AlignedBuffer zeroes =
      AlignedBuffer::padded(ByteVector(1), std::min(range.length(), 1_MiB));
  for (; !range.empty(); range.begin += zeroes.size()) {
    TRY(device.write_at(range.begin,
                        zeroes.bytes().first(range.first(zeroes.size()).length().value)));
  }
  return {};
}

Result<Superblock> plan_superblock(Runtime& runtime, const std::vector<Device*>& devices,
                                   const FormatOptions& options) {
  if (devices.empty() || devices.size() > kMaxDevices) {
    return Error{EINVAL, "a cache has one device, or two for a mirror"};
  }
  if (options.label.size() > kLongestLabel) {
    return Error{EINVAL, fmt::format("a label has at most {} bytes", kLongestLabel)};
  }
  const auto by_size = [](const Device* a, const Device* b) { return a->size() < b->size(); };
  const Device& largest = **std::max_element(devices.begin(), devices.end(), by_size);
  ByteCount block_size;
  for (const Device* device : devices) block_size = std::max(block_size, device->block_size());
  const Result<Geometry> geometry = Geometry::plan(options.geometry, largest.size(), block_size);
  if (!geometry) return geometry.error().during(printable(largest.name()));

  Superblock superblock{.uuid = Uuid::generate(runtime),
                        .sequence = 1,
                        .geometry = *geometry,
                        .label = options.label};
  for (size_t index = 0; index < devices.size(); ++index) {
    Device& device = *devices[index];
    const Result<Member> member = plan_member(runtime, device, *geometry);
    TRY(member);
    superblock.members[index] = *member;
    // Until both copies are ours, the new one has to outrank the old.
    std::vector<std::string> damage;
    if (const Result<Superblock> old = read_superblock(device, damage)) {
      superblock.sequence = std::max(superblock.sequence, old->sequence + 1);
    }
  }
  return superblock;
}

}  // namespace

Result<Member> plan_member(Runtime& runtime, const Device& device, const Geometry& geometry) {
  const std::string name = printable(device.name());
  const uint64_t buckets = device.size() / geometry.bucket_size;
  if (const Status valid = geometry.validate(buckets); !valid) return valid.error().during(name);
  if (device.alignment() > geometry.block_size) {
    return Error{EINVAL,
                 fmt::format("{}: a block size of {} is not possible: its sectors have {}", name,
                             human_size(geometry.block_size), human_size(device.alignment()))};
  }
  return Member{Uuid::generate(runtime), static_cast<uint32_t>(buckets), MemberState::kActive};
}

Status wipe_superblocks(Device& device) {
  for (const ByteCount offset : kSuperblockOffsets) {
    // The signature goes with the first.
    TRY(write_zeroes(device,
                     {offset == kSuperblockOffsets[0] ? 0_B : offset, offset + kSuperblockArea}));
  }
  return device.flush();
}

Result<Uuid> format_backing(Runtime& runtime, Device& device,
                            const BackingLabel::Options& options) {
  const Result<BackingLabel> label = BackingLabel::create(Uuid::generate(runtime), options);
  TRY(label);
  if (device.size() <= options.data_offset) {
    return Error{EINVAL, fmt::format("{} is too small: its data would begin at {}",
                                     printable(device.name()), human_size(options.data_offset))};
  }
  TRY(write_zeroes(device, {0_B, BackingLabel::kPlace.begin}));
  TRY(device.write_at(BackingLabel::kPlace.begin,
                      AlignedBuffer::padded(label->encoded(), kSectorSize).bytes()));
  TRY(device.flush());
  return label->uuid();
}

Status blank_header_and_journal(Device& device, const Geometry& geometry) {
  ByteCount from;
  for (const ByteCount superblock : kSuperblockOffsets) {
    TRY(write_zeroes(device, {from, superblock}));
    from = superblock + kSuperblockArea;
  }
  TRY(write_zeroes(device, {from, geometry.journal_offset() + geometry.journal_size}));
  return device.flush();
}

Result<DeviceContent> classify_device(Device& device) {
  const ByteRange start{0_B, std::min(device.size().round_down(device.alignment()), kBlankProbe)};
  const AlignedBuffer buffer(start.length());
  // One unreadable sector must not hide a cache, so each superblock gets its own try.
  Status whole = start.empty() ? Status() : device.read_at(0_B, buffer.bytes());
  const auto copy = [&](ByteCount offset, Bytes bytes) {
    copy_bytes(bytes, slice(buffer.bytes(), offset, size_of(bytes)));
    return whole;
  };
  if (is_blank(start.length(), -1, copy)) return DeviceContent::kBlank;

  size_t copies = 0;
  for (const ByteCount offset : kSuperblockOffsets) {
    const ByteRange area = ByteRange::at(offset, kSuperblockArea);
    if (!start.contains(area)) continue;
    const Bytes bytes = slice(buffer.bytes(), start, area);
    if ((whole || device.read_at(offset, bytes)) && Superblock::has_magic(bytes)) ++copies;
  }
  if (copies == 0) {
    TRY(whole);
    return DeviceContent::kOther;
  }
  const ConstBytes head = buffer.bytes().first(kSuperblockOffsets[0].value);
  const bool intact =
      whole && copies == kSuperblockOffsets.size() && (is_zero(head) || is_cache_signature(head));
  return intact ? DeviceContent::kCache : DeviceContent::kDamagedCache;
}

Status check_format(Runtime& runtime, const std::vector<Device*>& devices,
                    const FormatOptions& options) {
  return plan_superblock(runtime, devices, options).status();
}

Status format_cache(Runtime& runtime, const std::vector<Device*>& devices,
                    const FormatOptions& options) {
  Result<Superblock> superblock = plan_superblock(runtime, devices, options);
  TRY(superblock);
  // These alone make the new cache: its UUID is in every checksum, so nothing else on the device
  // can pass for a part of it.
  for (const ByteCount offset : kSuperblockOffsets) {
    for (size_t index = 0; index < devices.size(); ++index) {
      superblock->member_index = static_cast<uint8_t>(index);
      TRY(devices[index]->write_at(offset, superblock->encode().bytes()));
      TRY(devices[index]->flush());
    }
  }
  for (Device* device : devices) TRY(blank_header_and_journal(*device, superblock->geometry));
  return {};
}

}  // namespace bcache
