#include "engine/format/manifest.h"

#include <set>

namespace bcache {
namespace {

constexpr uint8_t kThinFlag = 1;
constexpr uint8_t kAcceptsAnyFlag = 2;
constexpr uint8_t kFileFlag = 4;
constexpr uint8_t kForcedFlag = 8;
constexpr uint8_t kDisputedFlag = 16;
constexpr uint8_t kJournaledFlag = 32;
constexpr uint8_t kVolatileFlag = 64;
constexpr size_t kRangeSize = 16;
constexpr size_t kSmallestVolume = 95;

// The fields that formats 2 and 3 have added. A record without them still has format 1's identity.
ByteVector encode_additions(const VolumeRecord& volume) {
  ByteVector bytes;
  const BackingIdentity& identity = volume.identity;
  if (identity.format1) return bytes;
  Encoder out(bytes);
  for (const uint64_t digest :
       {identity.filters, identity.address, identity.unknown, identity.medium}) {
    out.u64(digest);
  }
  out.u8(static_cast<uint8_t>(identity.naming));
  out.text(identity.command);
  volume.evidence.stamp.encode(out);
  out.u32(volume.evidence.samples.size());
  for (const Sample& sample : volume.evidence.samples) sample.encode(out);
  encode_runs(out, volume.runs);
  encode_runs(out, volume.writers);
  volume.evidence.lease.encode(out);
  volume.traces.encode(out);
  out.u8(identity.has_times ? 1 : 0);
  out.u32(identity.places.size());
  for (const Place place : identity.places) {
    out.u64(place.disk);
    out.u64(place.part);
  }
  return bytes;
}

bool decode_additions(ConstBytes bytes, VolumeRecord& volume) {
  Decoder in(bytes);
  BackingIdentity& identity = volume.identity;
  for (uint64_t* digest :
       {&identity.filters, &identity.address, &identity.unknown, &identity.medium}) {
    *digest = in.u64();
  }
  identity.naming = in.enumerator(Naming::kByMedium);
  identity.command = in.text();
  volume.evidence.stamp = Stamp::decode(in);
  volume.evidence.samples.resize(in.count(1));
  for (Sample& sample : volume.evidence.samples) sample = Sample::decode(in);
  volume.runs = decode_runs(in);
  volume.writers = decode_runs(in);
  if (!in.rest().empty()) {
    volume.evidence.lease = Lease::decode(in);
    volume.traces = Traces::decode(in);
    identity.has_times = in.flag();
    identity.places.resize(in.count(sizeof(Place)));
    for (Place& place : identity.places) place = {in.u64(), in.u64()};
  }
  return in.require(identity.command.size() <= kLongestCommandText &&
                    identity.places.size() <= kPlacesRemembered &&
                    volume.evidence.samples.size() <= kSampleSlots);
}

void encode_volume_record(Encoder& out, const VolumeRecord& volume) {
  const Format1Identity format1 = volume.identity.format1.value_or(Format1Identity());
  out.u16(volume.id.value);
  out.u8((volume.thin ? kThinFlag : 0) | (volume.accepts_any_backing ? kAcceptsAnyFlag : 0) |
         (format1.is_file ? kFileFlag : 0) | (volume.forced ? kForcedFlag : 0) |
         (volume.disputed ? kDisputedFlag : 0) | (volume.epochs ? kJournaledFlag : 0) |
         (volume.identity.is_volatile ? kVolatileFlag : 0));
  out.u64(volume.size.value);
  out.u64(volume.dirty.value);
  out.bytes(volume.backing_uuid.bytes);
  out.u64(format1.name_digest);
  for (const uint64_t field :
       {format1.inode, format1.birth_ns, format1.size.value, format1.modified_ns, uint64_t{0}}) {
    out.u64(field);
  }
  out.text(volume.name);
  out.text(volume.label);
  out.text(volume.identity.id);
  encode_ranges(out, volume.pins);
  const ByteVector additions = encode_additions(volume);
  out.u16(additions.size());
  out.bytes(additions);
  if (volume.epochs) volume.epochs->encode(out);
}

VolumeRecord decode_volume_record(Decoder& in) {
  VolumeRecord volume{.id = {in.u16()}};
  const uint8_t flags = in.u8();
  volume.thin = (flags & kThinFlag) != 0;
  volume.accepts_any_backing = (flags & kAcceptsAnyFlag) != 0;
  volume.forced = (flags & kForcedFlag) != 0;
  volume.disputed = (flags & kDisputedFlag) != 0;
  volume.identity.is_volatile = (flags & kVolatileFlag) != 0;
  volume.size = ByteCount(in.u64());
  volume.dirty = Sector(in.u64());
  volume.backing_uuid = Uuid::decode(in);
  const Format1Identity format1{in.u64(), (flags & kFileFlag) != 0, in.u64(),
                                in.u64(), ByteCount(in.u64()),      in.u64()};
  in.u64();  // A digest of the file's head.
  volume.name = in.text();
  volume.label = in.text();
  volume.identity.id = in.text();
  in.require(volume.id.value < kMaxVolumes && volume.size <= to_bytes(VolumeId::kLongest) &&
             volume.dirty <= VolumeId::kLongest);
  volume.pins = decode_ranges(in, volume.id.span());
  if (const ConstBytes additions = in.bytes(in.u16()); additions.empty()) {
    volume.identity.format1 = format1;
  } else {
    in.require(decode_additions(additions, volume));
  }
  if ((flags & kJournaledFlag) != 0 && in.require(volume.size < to_bytes(kLayerLength - Sector(1))))
    volume.epochs = EpochState::decode(in);
  return volume;
}

}  // namespace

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
  for (const BucketUpdate& patch : bucket_patches) encode_record(out, patch);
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
  while (!in.rest().empty() && in.ok()) {
    const JournalRecord record = decode_record(in, geometry);
    if (in.require(std::holds_alternative<BucketUpdate>(record)))
      manifest.bucket_patches.push_back(std::get<BucketUpdate>(record));
  }
  if (!in.ok()) return Error{kDamaged, "the manifest is invalid"};
  return manifest;
}

}  // namespace bcache
