#include "engine/format/backing_label.h"

#include <fmt/core.h>

#include <bit>

#include "engine/base/checksum.h"
#include "engine/base/codec.h"

namespace bcache {
namespace {

namespace offset_of {
constexpr size_t kOwnSector = 8;
constexpr size_t kVersion = 16;
constexpr size_t kMagic = 24;
constexpr size_t kUuid = 40;
constexpr size_t kCacheUuid = 56;
constexpr size_t kName = 72;
constexpr size_t kFlags = 104;
constexpr size_t kSequence = 112;
constexpr size_t kIncompatible = 128;
constexpr size_t kReadOnlyCompatible = 136;
constexpr size_t kDataSector = 184;
constexpr size_t kBlockSectors = 192;
constexpr size_t kBucketSectors = 194;
constexpr size_t kWordCount = 206;
constexpr size_t kWords = 208;
}  // namespace offset_of

constexpr std::array<uint8_t, 16> kLabelMagic = {0xc6, 0x85, 0x73, 0xf6, 0x4e, 0x1a, 0x45, 0xca,
                                                 0x82, 0x65, 0xf5, 0x7f, 0x48, 0xba, 0x6d, 0x81};
// The other versions are cache devices.
constexpr uint64_t kFixedOffsetVersion = 1;
constexpr uint64_t kOwnOffsetVersion = 4;
constexpr uint64_t kFeaturesVersion = 6;
constexpr unsigned kStateShift = 61;
constexpr uint64_t kStateMask = 3;
constexpr unsigned kTokenShift = 32;
constexpr size_t kMostWords = 256;
constexpr uint16_t kUsualBucketSectors = 1024;

}  // namespace

Result<BackingLabel> BackingLabel::create(const Uuid& uuid, const Options& options) {
  if (options.name.size() > kLongestName) {
    return Error{EINVAL, fmt::format("a backing's label has at most {} bytes", kLongestName)};
  }
  if (!std::has_single_bit(options.block_size.value) || options.block_size < kSectorSize ||
      options.block_size > 4_KiB) {
    return Error{EINVAL, "the block size is a power of two from 512 B to 4 KiB"};
  }
  if (options.data_offset < kPlace.end || options.data_offset % options.block_size) {
    return Error{EINVAL, "the data offset is a multiple of the block size, and at least 8 KiB"};
  }
  BackingLabel label{ByteVector(kPlace.length().value)};
  uint8_t* bytes = label.bytes_.data();
  const bool is_fixed = options.data_offset == kPlace.end;
  store_le(bytes + offset_of::kOwnSector, to_sectors(kPlace.begin).value);
  store_le(bytes + offset_of::kVersion, is_fixed ? kFixedOffsetVersion : kOwnOffsetVersion);
  std::copy(kLabelMagic.begin(), kLabelMagic.end(), bytes + offset_of::kMagic);
  std::copy(uuid.bytes.begin(), uuid.bytes.end(), bytes + offset_of::kUuid);
  std::copy(options.name.begin(), options.name.end(), bytes + offset_of::kName);
  store_le(bytes + offset_of::kFlags, static_cast<uint64_t>(options.mode));
  store_le(bytes + offset_of::kDataSector, is_fixed ? 0 : to_sectors(options.data_offset).value);
  store_le(bytes + offset_of::kBlockSectors,
           static_cast<uint16_t>(to_sectors(options.block_size).value));
  store_le(bytes + offset_of::kBucketSectors, kUsualBucketSectors);
  label.set({}, LabelState::kNoCache);
  return label;
}

Result<BackingLabel> BackingLabel::decode(ConstBytes bytes) {
  if (size_of(bytes) != kPlace.length() ||
      !std::equal(kLabelMagic.begin(), kLabelMagic.end(), &bytes[offset_of::kMagic])) {
    return Error{EINVAL,
                 "the backing has no bcache label: serve it with bcache-backing=plain. To label an "
                 "empty disk, see format --bdev in bcachectl(1)"};
  }
  BackingLabel label(bytes);
  const auto word = [&](size_t offset) { return load_le<uint64_t>(&bytes[offset]); };
  if (load_le<uint16_t>(&bytes[offset_of::kWordCount]) > kMostWords ||
      word(0) != label.checksum() ||
      word(offset_of::kOwnSector) != to_sectors(kPlace.begin).value) {
    return Error{kDamaged, "the backing's label is damaged: restore it from a copy"};
  }
  const uint64_t version = word(offset_of::kVersion);
  const bool has_features =
      version == kFeaturesVersion &&
      (word(offset_of::kIncompatible) | word(offset_of::kReadOnlyCompatible)) != 0;
  if ((version != kFixedOffsetVersion && version != kOwnOffsetVersion &&
       version != kFeaturesVersion) ||
      has_features) {
    return Error{EINVAL,
                 fmt::format("the backing's label (version {}) is that of a Linux bcache cache "
                             "device, or has features unknown to this release",
                             version)};
  }
  if (label.uuid().is_null() ||
      (version != kFixedOffsetVersion && word(offset_of::kDataSector) >> 54 != 0) ||
      label.data_offset() < kPlace.end) {
    return Error{kDamaged, "the backing's label has an impossible UUID or data offset"};
  }
  return label;
}

Uuid BackingLabel::uuid_at(size_t offset) const {
  Uuid uuid;
  copy_bytes(uuid.bytes, encoded().subspan(offset, uuid.bytes.size()));
  return uuid;
}

Uuid BackingLabel::uuid() const { return uuid_at(offset_of::kUuid); }
std::string BackingLabel::name() const {
  const uint8_t* const first = &bytes_[offset_of::kName];
  return {first, std::find(first, first + kLongestName, 0)};
}

Uuid BackingLabel::cache() const { return uuid_at(offset_of::kCacheUuid); }

LabelState BackingLabel::state() const {
  return static_cast<LabelState>(load_le<uint64_t>(&bytes_[offset_of::kFlags]) >> kStateShift &
                                 kStateMask);
}

ByteCount BackingLabel::data_offset() const {
  if (load_le<uint64_t>(&bytes_[offset_of::kVersion]) == kFixedOffsetVersion) return kPlace.end;
  return to_bytes(Sector(load_le<uint64_t>(&bytes_[offset_of::kDataSector])));
}

OwnerRecord BackingLabel::owner_record() const {
  const auto sequence = load_le<uint64_t>(&bytes_[offset_of::kSequence]);
  OwnerRecord record{cache(), static_cast<RunId>(sequence >> kTokenShift)};
  if (record.run != 0 && (sequence & 1) != 0 && !record.cache.is_null())
    record.state = OwnerState::kInUse;
  if (state() == LabelState::kDirty) record.state = OwnerState::kIncomplete;
  return record;
}

void BackingLabel::set(const Uuid& cache, LabelState state, RunId token, bool is_in_use) {
  copy_bytes(Bytes(bytes_).subspan(offset_of::kCacheUuid), cache.bytes);
  const uint64_t others =
      load_le<uint64_t>(&bytes_[offset_of::kFlags]) & ~(kStateMask << kStateShift);
  store_le(&bytes_[offset_of::kFlags], others | static_cast<uint64_t>(state) << kStateShift);
  store_le(&bytes_[offset_of::kSequence], uint64_t{token} << kTokenShift | (is_in_use ? 1 : 0));
  store_le(bytes_.data(), checksum());
}

uint64_t BackingLabel::checksum() const {
  const size_t end =
      offset_of::kWords + sizeof(uint64_t) * load_le<uint16_t>(&bytes_[offset_of::kWordCount]);
  return crc64_we(encoded().first(end).subspan(sizeof(uint64_t)));
}

}  // namespace bcache
