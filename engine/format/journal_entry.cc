#include "engine/format/journal_entry.h"

#include "engine/base/checksum.h"

namespace bcache {
namespace {

constexpr uint32_t kEntryMagic = 0x4c4e524a;  // "JRNL"
constexpr size_t kEntryChecksumSize = 8;
constexpr uint32_t kHasEchoFlag = 1;

struct Header {
  uint64_t checksum;
  uint32_t magic;
  uint32_t flags;
  uint64_t sequence;
  uint64_t position;
  uint32_t records_size;
  uint32_t echo_size;

  static Header decode(Decoder& in) {
    const Header header{in.u64(), in.u32(), in.u32(), in.u64(), in.u64(), in.u32(), in.u32()};
    in.require(header.magic == kEntryMagic && (header.flags & ~kHasEchoFlag) == 0);
    return header;
  }
  ByteCount covered() const {
    return JournalEntry::kHeaderSize + ByteCount(records_size) + ByteCount(echo_size);
  }
};
static_assert(sizeof(Header) == JournalEntry::kHeaderSize.value);

void encode_fields(Encoder& out, const Extent& extent) { extent.encode(out); }

void encode_fields(Encoder& out, const BucketUpdate& update) {
  out.u32(update.bucket.value);
  update.record.encode(out);
}

void encode_fields(Encoder& out, const DirtyCount& count) {
  out.u16(count.volume.value);
  out.u64(count.sectors.value);
}

void encode_fields(Encoder& out, const DataRun& run) {
  out.u16(run.length.value);
  out.u32(run.checksum);
  out.u8(run.pointers.size());
  for (const Pointer& pointer : run.pointers) pointer.encode(out);
}

void encode_fields(Encoder& out, const UnflushedMark& mark) {
  out.u64(mark.range.begin.value);
  out.u64(mark.range.end.value);
  out.u64(mark.epoch);
}

void encode_fields(Encoder& out, const BackingFlushed& flushed) {
  out.u16(flushed.volume.value);
  out.u64(flushed.epoch);
}

void encode_fields(Encoder& out, const SampleUpdate& update) {
  out.u16(update.volume.value);
  out.u8(update.slot);
  update.sample.encode(out);
}

void encode_fields(Encoder& out, const StampUpdate& update) {
  out.u16(update.volume.value);
  update.stamp.encode(out);
}

void encode_fields(Encoder& out, const HiddenKeys& hidden) {
  out.u64(hidden.range.begin.value);
  out.u64(hidden.range.end.value);
  out.u8(hidden.are_counted ? 1 : 0);
}

void encode_fields(Encoder& out, const RunsUpdate& update) {
  out.u16(update.volume.value);
  encode_runs(out, update.runs);
  encode_runs(out, update.writers);
}

void encode_fields(Encoder& out, const EpochUpdate& update) { update.encode(out); }

void encode_fields(Encoder& out, const LeaseUpdate& update) {
  out.u16(update.volume.value);
  update.lease.encode(out);
}

void encode_fields(Encoder& out, const TracesUpdate& update) {
  out.u16(update.volume.value);
  update.traces.encode(out);
}

VolumeId decode_volume(Decoder& in) {
  const VolumeId volume{in.u16()};
  return in.require(volume.value < kMaxVolumes) ? volume : VolumeId();
}

DataRun decode_run(Decoder& in, const Geometry& geometry) {
  DataRun run{.length = Sector(in.u16()), .checksum = in.u32()};
  const size_t copies = in.u8();
  const Sector block = to_sectors(geometry.block_size);
  if (!in.require(copies >= 1 && copies <= kMaxDevices && run.length && !(run.length % block))) {
    return run;
  }
  for (size_t i = 0; i < copies; ++i) {
    const Pointer pointer = Pointer::decode(in);
    in.require(pointer.bucket.index() >= geometry.first_bucket() &&
               !(Sector(pointer.sector) % block) &&
               Sector(pointer.sector) + run.length <= geometry.bucket_sectors());
    run.pointers.push_back(pointer);
  }
  return run;
}

SampleUpdate decode_sample_update(Decoder& in) {
  const SampleUpdate update{decode_volume(in), in.u8(), Sample::decode(in)};
  return in.require(update.slot < kSampleSlots) ? update : SampleUpdate();
}

UnflushedMark decode_mark(Decoder& in) {
  const UnflushedMark mark{{Sector(in.u64()), Sector(in.u64())}, in.u64()};
  in.require(!mark.range.empty() && VolumeId::at(mark.range.begin).span().contains(mark.range));
  return mark;
}

HiddenKeys decode_hidden_keys(Decoder& in) {
  const SectorRange range{Sector(in.u64()), Sector(in.u64())};
  const bool are_counted = in.flag();
  in.require(!range.empty() && (!are_counted || to_sectors(kAtomicWrite) >= range.length()));
  return {range, are_counted};
}

}  // namespace

void encode_record(Encoder& out, const JournalRecord& record) {
  out.u8(record.index());
  std::visit([&](const auto& fields) { encode_fields(out, fields); }, record);
}

JournalRecord decode_record(Decoder& in, const Geometry& geometry) {
  switch (in.u8()) {
    case 0:
      return Extent::decode(in, geometry);
    case 1:
      return BucketUpdate{{in.u32()}, BucketRecord::decode(in, geometry)};
    case 2:
      return DirtyCount{decode_volume(in), Sector(in.u64())};
    case 3:
      return decode_run(in, geometry);
    case 4:
      return decode_mark(in);
    case 5:
      return BackingFlushed{decode_volume(in), in.u64()};
    case 6:
      return decode_sample_update(in);
    case 7:
      return StampUpdate{decode_volume(in), Stamp::decode(in)};
    case 8:
      return decode_hidden_keys(in);
    case 9:
      return RunsUpdate{decode_volume(in), decode_runs(in), decode_runs(in)};
    case 10:
      return EpochUpdate::decode(in);
    case 11:
      return LeaseUpdate{decode_volume(in), Lease::decode(in)};
    case 12:
      return TracesUpdate{decode_volume(in), Traces::decode(in)};
    default:
      in.require(false);
      return {};
  }
}

ByteCount JournalEntry::size(const Geometry& geometry) const {
  return (kHeaderSize + size_of(records) + size_of(echo.value_or(ConstBytes())))
      .round_up(geometry.block_size);
}

AlignedBuffer JournalEntry::encode(const Geometry& geometry, uint64_t seed) const {
  const ConstBytes echoed = echo.value_or(ConstBytes());
  ByteVector entry;
  entry.reserve(size(geometry).value);
  Encoder out(entry);
  out.u64(0);
  out.u32(kEntryMagic);
  out.u32(echo ? kHasEchoFlag : 0);
  out.u64(at.sequence);
  out.u64(at.position.value);
  out.u32(records.size());
  out.u32(echoed.size());
  out.bytes(records);
  out.bytes(echoed);
  store_le(entry.data(), crc64(seed, ConstBytes(entry).subspan(kEntryChecksumSize)));
  return AlignedBuffer::padded(entry, geometry.block_size);
}

std::optional<ByteCount> JournalEntry::peek_size(ConstBytes block, ByteCount position,
                                                 const Geometry& geometry) {
  Decoder in(block);
  const Header header = Header::decode(in);
  if (!in.require(header.position == position.value && header.covered() <= geometry.journal_size)) {
    return std::nullopt;
  }
  return header.covered().round_up(geometry.block_size);
}

std::optional<JournalEntry> JournalEntry::decode(ConstBytes bytes, uint64_t seed) {
  Decoder in(bytes);
  const Header header = Header::decode(in);
  JournalEntry entry{{header.sequence, ByteCount(header.position)}, in.bytes(header.records_size)};
  const ConstBytes echoed = in.bytes(header.echo_size);
  if (!in.ok() || crc64(seed, bytes.first(header.covered().value).subspan(kEntryChecksumSize)) !=
                      header.checksum) {
    return std::nullopt;
  }
  if ((header.flags & kHasEchoFlag) != 0) entry.echo = echoed;
  return entry;
}

}  // namespace bcache
