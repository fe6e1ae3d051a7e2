// Checksums. ISA-L picks the CPU's CRC or carry-less multiply instructions at run time.
#pragma once

#include "engine/base/bytes.h"

namespace bcache {

// CRC-32C, for data: `seed` is the initial register, and the result is not inverted.
uint32_t crc32c(uint32_t seed, ConstBytes bytes);

// crc32c(seed, A followed by B), from crc32c(seed, A) and crc32c(seed, B), without reading either.
uint32_t crc32c_join(uint32_t seed, uint32_t first, uint32_t second, Sector second_length);

// CRC-64/XZ, for metadata: `seed` is the checksum of whatever came before.
uint64_t crc64(uint64_t seed, ConstBytes bytes);

// CRC-64/WE, for the label of a Linux bcache backing device.
uint64_t crc64_we(ConstBytes bytes);

}  // namespace bcache
