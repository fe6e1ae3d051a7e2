#include "engine/format/extent.h"

namespace bcache {
namespace {

// The flags byte.
constexpr uint8_t kKindMask = 0x07;
constexpr uint8_t kDirtyFlag = 0x08;
constexpr uint8_t kPinnedFlag = 0x10;
constexpr uint8_t kTwoCopiesFlag = 0x20;
constexpr uint8_t kEpochFlag = 0x40;
constexpr uint8_t kKnownFlags = 0x7f;

// Offsets within a key.
constexpr size_t kFlagsAt = 8;
constexpr size_t kLengthAt = 9;
constexpr size_t kSkipAt = 11;
constexpr size_t kStoredAt = 12;
constexpr size_t kDataHeaderSize = 14;
constexpr size_t kBareKeySize = 17;
constexpr size_t kPointerSize = 8;
constexpr size_t kChecksumSize = 4;
static_assert(kStoredAt + sizeof(Extent::stored) == kDataHeaderSize);
static_assert(kLengthAt + sizeof(Sector) == kBareKeySize);

void store_pointer(uint8_t* to, const Pointer& pointer) {
  store_le(to, pointer.bucket.value);
  store_le(to + 4, pointer.generation);
  store_le(to + 6, pointer.sector);
}

Pointer load_pointer(const uint8_t* from) {
  return {{load_le<uint32_t>(from)}, load_le<uint16_t>(from + 4), load_le<uint16_t>(from + 6)};
}

// The size of the key that `bytes` starts with, if its fixed part is there and is plausible.
size_t claimed_size(ConstBytes bytes) {
  if (bytes.size() < kDataHeaderSize) return 0;
  const uint8_t flags = bytes[kFlagsAt];
  const auto kind = static_cast<ExtentKind>(flags & kKindMask);
  if ((flags & ~kKnownFlags) != 0 || kind > ExtentKind::kForgotten) return 0;
  const size_t tag = (flags & kEpochFlag) != 0 ? sizeof(EpochTag) : 0;
  if (kind != ExtentKind::kData) return (flags & kTwoCopiesFlag) != 0 ? 0 : kBareKeySize + tag;
  const Sector stored(load_le<uint16_t>(&bytes[kStoredAt]));
  if (stored > Extent::kLongestData) return 0;
  return kDataHeaderSize + kPointerSize * ((flags & kTwoCopiesFlag) != 0 ? 2 : 1) +
         kChecksumSize * (stored.round_up(Extent::kChunk) / Extent::kChunk) + tag;
}

bool is_consistent(const Extent& extent, const Geometry& geometry) {
  if (extent.range.empty() || extent.epoch > (extent.dirty ? kLastEpochTag : 0)) return false;
  if (!extent.has_content()) return !extent.dirty && !extent.pinned;
  if (!VolumeId::at(extent.range.begin).span().contains(extent.range)) return false;
  if (!extent.has_data()) return true;

  const Sector used = Sector(extent.skip) + extent.range.length();
  const Sector stored(extent.stored);
  if (Sector(extent.skip) >= Extent::kChunk || used > stored) return false;
  if (stored > used.round_up(Extent::kChunk)) return false;
  if (extent.pointers.size() == 2 &&
      extent.pointers[0].bucket.device() == extent.pointers[1].bucket.device()) {
    return false;
  }
  return std::all_of(extent.pointers.begin(), extent.pointers.end(), [&](const Pointer& pointer) {
    return pointer.bucket.index() >= geometry.first_bucket() &&
           Sector(pointer.sector) + stored <= geometry.bucket_sectors();
  });
}

}  // namespace

void Pointer::encode(Encoder& out) const { store_pointer(out.extend(kPointerSize).data(), *this); }

Pointer Pointer::decode(Decoder& in) {
  const ConstBytes bytes = in.bytes(kPointerSize);
  return bytes.empty() ? Pointer() : load_pointer(bytes.data());
}

void Extent::clip(SectorRange window) {
  const SectorRange kept = range.intersect(window);
  if (kept == range) return;
  INVARIANT(!kept.empty());
  if (has_data()) {
    const SectorRange used =
        SectorRange::at(Sector(skip) + (kept.begin - range.begin), kept.length());
    const SectorRange needed = used.widen_to(kChunk).intersect({Sector(0), Sector(stored)});
    skip = static_cast<uint8_t>((used.begin - needed.begin).value);
    stored = static_cast<uint16_t>(needed.length().value);
    for (Pointer& pointer : pointers) pointer = pointer.advanced(needed.begin);
    std::memmove(checksums.data(), &checksums[needed.begin / kChunk], chunks() * kChecksumSize);
  }
  range = kept;
}

Extent Extent::clipped(SectorRange window) const {
  Extent part = *this;
  part.clip(window);
  return part;
}

std::vector<Extent> Extent::split_into_chunks() const {
  std::vector<Extent> parts;
  for (Sector end = range.begin + kChunk - Sector(skip); parts.size() < chunks(); end += kChunk) {
    parts.push_back(clipped({parts.empty() ? range.begin : end - kChunk, end}));
  }
  return parts;
}

bool Extent::absorb(const Extent& next) {
  if (range.end != next.range.begin || kind != next.kind || dirty != next.dirty ||
      pinned != next.pinned || epoch != next.epoch) {
    return false;
  }
  if (has_data()) {
    const Sector own(stored);
    const bool ends_with_chunk = !(own % kChunk) && Sector(skip) + range.length() == own;
    if (!ends_with_chunk || next.skip != 0 || own + Sector(next.stored) > kLongestData)
      return false;
    Copies<Pointer> following = pointers;
    for (Pointer& pointer : following) pointer = pointer.advanced(own);
    if (following != next.pointers) return false;
    std::copy_n(next.checksums.data(), next.chunks(), &checksums[chunks()]);
    stored = static_cast<uint16_t>(stored + next.stored);
  }
  range.end = next.range.end;
  return true;
}

bool Extent::is_part_of(const Extent& earlier) const {
  if (kind != earlier.kind || !earlier.range.contains(range)) return false;
  if (!has_data()) return true;
  const Extent part = earlier.clipped(range);
  // One copy in common is enough: the other may have been lost with its device since.
  return skip == part.skip && stored == part.stored &&
         std::find_first_of(pointers.begin(), pointers.end(), part.pointers.begin(),
                            part.pointers.end()) != pointers.end() &&
         std::equal(checksums.data(), checksums.data() + chunks(), part.checksums.data());
}

size_t Extent::encoded_size() const {
  const size_t tag = epoch != 0 ? sizeof epoch : 0;
  if (!has_data()) return kBareKeySize + tag;
  return kDataHeaderSize + kPointerSize * pointers.size() + kChecksumSize * chunks() + tag;
}

void Extent::encode(Encoder& out) const {
  INVARIANT(!range.empty() && has_data() != pointers.empty() && (dirty || epoch == 0));
  const Bytes whole = out.extend(encoded_size());
  if (epoch != 0) store_le(whole.last(sizeof epoch).data(), epoch);
  uint8_t* key = whole.data();
  store_le(key, range.end.value);
  key[kFlagsAt] = static_cast<uint8_t>(static_cast<uint8_t>(kind) | (dirty ? kDirtyFlag : 0) |
                                       (pinned ? kPinnedFlag : 0) | (epoch != 0 ? kEpochFlag : 0) |
                                       (pointers.size() == 2 ? kTwoCopiesFlag : 0));
  if (!has_data()) return store_le(key + kLengthAt, range.length().value);

  store_le(key + kLengthAt, static_cast<uint16_t>(range.length().value));
  key[kSkipAt] = skip;
  store_le(key + kStoredAt, stored);
  key += kDataHeaderSize;
  for (const Pointer& pointer : pointers) {
    store_pointer(key, pointer);
    key += kPointerSize;
  }
  for (size_t i = 0; i < chunks(); ++i) store_le(key + i * kChecksumSize, checksums[i]);
}

Extent Extent::decode(Decoder& in, const Geometry& geometry) {
  const ConstBytes key = in.bytes(claimed_size(in.rest()));
  if (!in.require(!key.empty())) return {};
  const Extent extent = decode_trusted(key.data());
  const bool is_valid = is_consistent(extent, geometry) && extent.encoded_size() == key.size();
  return in.require(is_valid) ? extent : Extent();
}

Sector Extent::decode_begin(const uint8_t* key) {
  const bool has_data = static_cast<ExtentKind>(key[kFlagsAt] & kKindMask) == ExtentKind::kData;
  return Sector(load_le<uint64_t>(key)) -
         Sector(has_data ? load_le<uint16_t>(key + kLengthAt) : load_le<uint64_t>(key + kLengthAt));
}

Extent Extent::decode_trusted(const uint8_t* key) {
  const uint8_t flags = key[kFlagsAt];
  Extent extent{.kind = static_cast<ExtentKind>(flags & kKindMask),
                .dirty = (flags & kDirtyFlag) != 0,
                .pinned = (flags & kPinnedFlag) != 0};
  extent.range = {decode_begin(key), Sector(load_le<uint64_t>(key))};
  const bool has_epoch = (flags & kEpochFlag) != 0;
  if (!extent.has_data()) {
    if (has_epoch) extent.epoch = load_le<EpochTag>(key + kBareKeySize);
    return extent;
  }

  extent.skip = key[kSkipAt];
  extent.stored = load_le<uint16_t>(key + kStoredAt);
  key += kDataHeaderSize;
  for (int copies = (flags & kTwoCopiesFlag) != 0 ? 2 : 1; copies > 0; --copies) {
    extent.pointers.push_back(load_pointer(key));
    key += kPointerSize;
  }
  for (size_t i = 0; i < extent.chunks(); ++i) {
    extent.checksums[i] = load_le<uint32_t>(key + i * kChecksumSize);
  }
  if (has_epoch) extent.epoch = load_le<EpochTag>(key + extent.chunks() * kChecksumSize);
  return extent;
}

std::vector<SectorRange> gaps_between(std::span<const Extent> extents, SectorRange range) {
  std::vector<SectorRange> gaps;
  for (const Extent& extent : extents) {
    if (!extent.range.overlaps(range)) continue;
    if (extent.range.begin > range.begin) gaps.push_back({range.begin, extent.range.begin});
    range.begin = extent.range.end;
  }
  if (!range.empty()) gaps.push_back(range);
  return gaps;
}

}  // namespace bcache
