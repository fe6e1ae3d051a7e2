#include "engine/base/uuid.h"

#include <uuid/uuid.h>

#include "engine/base/codec.h"
#include "engine/base/runtime.h"

namespace bcache {

Uuid Uuid::generate(Runtime& runtime) {
  Uuid uuid;
  store_le(uuid.bytes.data(), runtime.random());
  store_le(uuid.bytes.data() + 8, runtime.random());
  uuid.bytes[6] = (uuid.bytes[6] & 0x0f) | 0x40;  // Version 4.
  uuid.bytes[8] = (uuid.bytes[8] & 0x3f) | 0x80;  // The RFC 4122 variant.
  return uuid;
}

Uuid Uuid::decode(Decoder& in) {
  Uuid uuid;
  copy_bytes(uuid.bytes, in.bytes(uuid.bytes.size()));
  return uuid;
}

std::string Uuid::to_string() const {
  std::array<char, UUID_STR_LEN> text{};
  uuid_unparse_lower(bytes.data(), text.data());
  return text.data();
}

}  // namespace bcache
