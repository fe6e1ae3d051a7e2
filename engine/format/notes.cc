#include "engine/format/notes.h"

#include <fmt/core.h>

#include "engine/base/checksum.h"
#include "engine/format/manifest.h"

namespace bcache {

std::string note_name(const Uuid& subject, RunId run, std::string_view kind) {
  if (run == 0) return fmt::format("{}.{}", subject.to_string(), kind);
  return fmt::format("{}.{:08x}.{}", subject.to_string(), run, kind);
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

}  // namespace bcache
