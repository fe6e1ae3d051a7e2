#pragma once

#include <uuid.h>

#include <algorithm>
#include <array>
#include <string>

#include "engine/base/codec.h"

namespace bcache {

// A digest of a list of texts: 0 for an empty list, and otherwise never. It is SHA-1 and no CRC,
// from which a short secret in a parameter that we do not know could be worked out.
class Digest {
 public:
  Digest& add(std::string_view text) {
    texts_.append(std::to_string(text.size())).append(" ").append(text);
    return *this;
  }
  Digest& add(uint64_t number) { return add(std::to_string(number)); }

  uint64_t value() const {
    if (texts_.empty()) return 0;
    const std::array<uint8_t, sizeof(uuid_t)> no_namespace{};
    std::array<uint8_t, sizeof(uuid_t)> hash{};
    uuid_generate_sha1(hash.data(), no_namespace.data(), texts_.data(), texts_.size());
    // The bytes in between hold a UUID's version.
    const uint64_t low = load_le<uint32_t>(&hash.front());
    const uint64_t high = load_le<uint32_t>(&hash[hash.size() - sizeof(uint32_t)]);
    return std::max<uint64_t>(1, high << 32 | low);
  }

 private:
  std::string texts_;
};

inline uint64_t digest_of_time(uint64_t seconds, uint64_t nanoseconds) {
  return Digest().add(seconds).add(nanoseconds).value();
}

}  // namespace bcache
