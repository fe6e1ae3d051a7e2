#include "engine/format/manifest.h"

#include <set>

#include "engine/base/checksum.h"

namespace bcache {
namespace {

constexpr uint8_t kThinFlag = 1;
constexpr uint8_t kAcceptsAnyFlag = 2;
constexpr uint8_t kFileFlag = 4;
constexpr uint8_t kForcedFlag = 8;
constexpr size_t kRangeSize = 16;
constexpr size_t kSmallestVolume = 95;

void encode_ranges(Encoder& out, const RangeSet& set) {
  out.u32(set.size());
  for (const SectorRange range : set.ranges()) {
    out.u64(range.begin.value);
    out.u64(range.end.value);
  }
}

RangeSet decode_ranges(Decoder& in, SectorRange bounds) {
  RangeSet set;
  for (size_t left = in.count(kRangeSize); left > 0; --left) {
    const SectorRange range{Sector(in.u64()), Sector(in.u64())};
    if (in.require(!range.empty() && bounds.contains(range))) set.add(range);
  }
  return set;
}

void encode_volume_record(Encoder& out, const VolumeRecord& volume) {
  out.u16(volume.id.value);
  out.u8((volume.thin ? kThinFlag : 0) | (volume.accepts_any_backing ? kAcceptsAnyFlag : 0) |
         (volume.identity.file ? kFileFlag : 0) | (volume.forced ? kForcedFlag : 0));
  out.u64(volume.size.value);
  out.u64(volume.dirty.value);
  out.bytes(volume.backing_uuid.bytes);
  out.u64(volume.identity.name_digest);
  const FileIdentity file = volume.identity.file.value_or(FileIdentity());
  for (const uint64_t field :
       {file.inode, file.birth_ns, file.size.value, file.modified_ns, file.head_digest}) {
    out.u64(field);
  }
  out.text(volume.name);
  out.text(volume.label);
  out.text(volume.identity.id);
  encode_ranges(out, volume.pins);
  out.text("");  // Fields of compatible features go here.
}

VolumeRecord decode_volume_record(Decoder& in) {
  VolumeRecord volume{.id = {in.u16()}};
  const uint8_t flags = in.u8();
  volume.thin = (flags & kThinFlag) != 0;
  volume.accepts_any_backing = (flags & kAcceptsAnyFlag) != 0;
  volume.forced = (flags & kForcedFlag) != 0;
  volume.size = ByteCount(in.u64());
  volume.dirty = Sector(in.u64());
  copy_bytes(volume.backing_uuid.bytes, in.bytes(volume.backing_uuid.bytes.size()));
  volume.identity.name_digest = in.u64();
  const FileIdentity file{in.u64(), in.u64(), ByteCount(in.u64()), in.u64(), in.u64()};
  if ((flags & kFileFlag) != 0) volume.identity.file = file;
  volume.name = in.text();
  volume.label = in.text();
  volume.identity.id = in.text();
  in.require(volume.id.value < kMaxVolumes && volume.size <= to_bytes(VolumeId::kLongest) &&
             volume.dirty <= VolumeId::kLongest);
  volume.pins = decode_ranges(in, volume.id.span());
  in.text();
  return volume;
}

}  // namespace

ByteVector Manifest::encode() const {
  ByteVector bytes;
  Encoder out(bytes);
  root.encode(out);
  out.u8(root_level);
  out.u32(traffic_clock);
  for (const auto& pages : bucket_pages) {
    out.u32(pages.size());
    for (const NodePointer& page : pages) page.encode(out);
  }
  out.u32(volumes.size());
  for (const VolumeRecord& volume : volumes) encode_volume_record(out, volume);
  out.u32(marks.size());
  for (const UnflushedMark& mark : marks) encode_record(out, mark);
  return bytes;
}

Result<Manifest> Manifest::decode(ConstBytes bytes, const Geometry& geometry) {
  Decoder in(bytes);
  Manifest manifest{NodePointer::decode(in, geometry), in.u8(), in.u32()};
  in.require(manifest.root_level >= 1 && manifest.root_level <= kDeepestTree);
  for (auto& pages : manifest.bucket_pages) {
    pages.resize(in.count(NodePointer::kEncodedSize));
    for (NodePointer& page : pages) page = NodePointer::decode(in, geometry);
  }

  std::set<VolumeId> ids;
  std::set<std::string> names;
  for (size_t left = in.count(kSmallestVolume); left > 0 && in.ok(); --left) {
    const VolumeRecord& volume = manifest.volumes.emplace_back(decode_volume_record(in));
    in.require(ids.insert(volume.id).second && names.insert(volume.name).second);
  }
  for (size_t left = in.count(kSmallRecordCost.value); left > 0 && in.ok(); --left) {
    const JournalRecord record = decode_record(in, geometry);
    if (in.require(std::holds_alternative<UnflushedMark>(record))) {
      manifest.marks.push_back(std::get<UnflushedMark>(record));
    }
  }
  if (!in.ok()) return Error{kDamaged, "the manifest is invalid"};
  return manifest;
}

ByteVector RetirementNote::encode(uint64_t seed) const {
  ByteVector bytes;
  Encoder out(bytes);
  out.u64(session);
  out.u64(committed);
  encode_ranges(out, kept);
  out.u64(crc64(seed, bytes));
  return bytes;
}

Result<RetirementNote> RetirementNote::decode(ConstBytes bytes, uint64_t seed) {
  Decoder in(bytes);
  RetirementNote note{in.u64(), in.u64(), decode_ranges(in, kWholeIndex)};
  const uint64_t checksum = crc64(seed, bytes.first(bytes.size() - in.rest().size()));
  if (!in.require(in.u64() == checksum)) return Error{kDamaged, "it fails its checksum"};
  return note;
}

}  // namespace bcache
