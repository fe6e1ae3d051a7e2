#include "engine/base/checksum.h"

#include <isa-l/crc.h>
#include <isa-l/crc64.h>

#include <array>
#include <climits>

#include "engine/base/result.h"

namespace bcache {
namespace {

// What a run of zeroes does to the register. That is linear, so its bytes can be looked up apart.
class ZeroRun {
 public:
  explicit ZeroRun(Sector length) : length_(length) {
    const ByteVector zeroes(to_bytes(length).value);
    for (uint32_t place = 0; place < table_.size(); ++place) {
      for (uint32_t byte = 0; byte < table_[place].size(); ++byte)
        table_[place][byte] = crc32c(byte << 8 * place, zeroes);
    }
  }

  // Passes as many whole runs as `left` has, and takes them from it.
  uint32_t pass(uint32_t crc, Sector& left) const {
    for (; left >= length_; left -= length_) {
      crc = table_[0][crc & 0xff] ^ table_[1][crc >> 8 & 0xff] ^ table_[2][crc >> 16 & 0xff] ^
            table_[3][crc >> 24];
    }
    return crc;
  }

 private:
  const Sector length_;
  std::array<std::array<uint32_t, 256>, 4> table_{};
};

}  // namespace

uint32_t crc32c(uint32_t seed, ConstBytes bytes) {
  INVARIANT(bytes.size() <= INT_MAX);
  return crc32_iscsi(const_cast<uint8_t*>(bytes.data()), static_cast<int>(bytes.size()), seed);
}

uint32_t crc32c_join(uint32_t seed, uint32_t first, uint32_t second, Sector second_length) {
  static const ZeroRun kPage(to_sectors(4_KiB));
  static const ZeroRun kSector(Sector(1));
  const uint32_t past_pages = kPage.pass(first ^ seed, second_length);
  return kSector.pass(past_pages, second_length) ^ second;
}

uint64_t crc64(uint64_t seed, ConstBytes bytes) {
  return crc64_ecma_refl(seed, bytes.data(), bytes.size());
}

uint64_t crc64_we(ConstBytes bytes) { return crc64_ecma_norm(0, bytes.data(), bytes.size()); }

}  // namespace bcache
