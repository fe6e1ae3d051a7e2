#include "engine/base/checksum.h"

#include <isa-l/crc.h>
#include <isa-l/crc64.h>

#include <climits>

#include "engine/base/result.h"

namespace bcache {

uint32_t crc32c(uint32_t seed, ConstBytes bytes) {
  INVARIANT(bytes.size() <= INT_MAX);
  return crc32_iscsi(const_cast<uint8_t*>(bytes.data()), static_cast<int>(bytes.size()), seed);
}

uint64_t crc64(uint64_t seed, ConstBytes bytes) {
  return crc64_ecma_refl(seed, bytes.data(), bytes.size());
}

uint64_t crc64_we(ConstBytes bytes) { return crc64_ecma_norm(0, bytes.data(), bytes.size()); }

}  // namespace bcache
