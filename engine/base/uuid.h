#pragma once

#include <array>
#include <cstdint>
#include <string>

namespace bcache {

class Decoder;
class Runtime;

struct Uuid {
  std::array<uint8_t, 16> bytes{};

  static Uuid generate(Runtime& runtime);
  static Uuid decode(Decoder& in);

  bool operator==(const Uuid&) const = default;
  bool is_null() const { return *this == Uuid(); }
  std::string to_string() const;
};

}  // namespace bcache
