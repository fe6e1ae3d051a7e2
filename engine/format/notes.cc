#include "engine/format/notes.h"

#include <fmt/core.h>

#include "engine/base/checksum.h"

namespace bcache {

std::string note_name(const Uuid& subject, RunId run, std::string_view kind) {
  if (run == 0) return fmt::format("{}.{}", subject.to_string(), kind);
  return fmt::format("{}.{:08x}.{}", subject.to_string(), run, kind);
}

std::string volume_note_name(const Uuid& cache, const VolumeRecord& volume, std::string_view kind) {
  return note_name(cache, volume.runs.empty() ? 0 : volume.runs.back(),
                   fmt::format("{}.{}", volume.id.value, kind));
}

ByteVector RetirementNote::encode(uint64_t seed) const {
  ByteVector bytes;
  Encoder out(bytes);
  out.u64(session);
  out.u64(committed);
  encode_ranges(out, kept);
  if (!untouched.empty()) encode_ranges(out, untouched);
  out.u64(crc64(seed, bytes));
  return bytes;
}

Result<RetirementNote> RetirementNote::decode(ConstBytes bytes, uint64_t seed) {
  Decoder in(bytes);
  RetirementNote note{in.u64(), in.u64(), decode_ranges(in, kWholeIndex)};
  if (in.rest().size() > sizeof(uint64_t)) note.untouched = decode_ranges(in, kWholeIndex);
  const uint64_t checksum = crc64(seed, bytes.first(bytes.size() - in.rest().size()));
  if (!in.require(in.u64() == checksum)) return Error{kDamaged, "it fails its checksum"};
  return note;
}

ByteVector ClaimNote::encode() const {
  ByteVector bytes;
  Encoder out(bytes);
  out.bytes(cache.bytes);
  out.u32(run);
  out.u16(volume.value);
  out.u32(paths.size());
  for (const std::string& path : paths) out.text(path);
  if (is_journaled) out.u8(1);
  return bytes;
}

Result<ClaimNote> ClaimNote::decode(ConstBytes bytes) {
  Decoder in(bytes);
  ClaimNote note{Uuid::decode(in)};
  note.run = in.u32();
  note.volume = {in.u16()};
  for (size_t left = in.count(sizeof(uint16_t)); left > 0 && in.ok(); --left) {
    note.paths.push_back(in.text());
  }
  note.is_journaled = !in.rest().empty() && in.u8() == 1;
  if (!in.require(note.volume.value < kMaxVolumes)) return Error{kDamaged, "it is invalid"};
  return note;
}

}  // namespace bcache
