#include "engine/format/owner_record.h"

#include <fmt/format.h>

#include "engine/base/text.h"

namespace bcache {

std::string OwnerRecord::describe() const {
  if (paths.empty())
    return "cache " + cache.to_string() + (host.empty() ? "" : " on " + printable(host));
  return printable(fmt::format("cache {} (UUID {})", fmt::join(paths, " and "), cache.to_string()));
}

ByteVector OwnerRecord::encode() const {
  ByteVector bytes;
  Encoder out(bytes);
  out.bytes(cache.bytes);
  out.u32(run);
  out.u16(volume.value);
  out.u32(paths.size());
  for (const std::string& path : paths) out.text(path);
  out.u8(repeats_header ? 1 : 0);
  out.u32(renewals);
  return bytes;
}

OwnerRecord OwnerRecord::decode(ConstBytes bytes, OwnerState state) {
  Decoder in(bytes);
  if (bytes.size() == sizeof(RunId)) return {.run = in.u32(), .state = state};  // Format 2's.
  OwnerRecord record{
      .cache = Uuid::decode(in), .run = in.u32(), .volume = {in.u16()}, .state = state};
  for (size_t left = in.count(sizeof(uint16_t)); left > 0 && in.ok(); --left)
    record.paths.push_back(in.text());
  record.repeats_header = !in.rest().empty() && in.u8() == 1;
  record.renewals = in.rest().empty() ? 0 : in.u32();
  return in.require(record.volume.value < kMaxVolumes) ? record : OwnerRecord{.state = state};
}

}  // namespace bcache
