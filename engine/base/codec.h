// Little-endian encoding. The decoder never reads past its input, whatever the input claims.
#pragma once

#include <bit>
#include <concepts>
#include <string>
#include <string_view>

#include "engine/base/bytes.h"

namespace bcache {

template <std::unsigned_integral T>
T load_le(const uint8_t* from) {
  T value = 0;
  if constexpr (std::endian::native == std::endian::little) {
    std::memcpy(&value, from, sizeof value);
  } else {
    for (size_t i = 0; i < sizeof value; ++i) value |= static_cast<T>(T{from[i]} << (8 * i));
  }
  return value;
}

template <std::unsigned_integral T>
void store_le(uint8_t* to, T value) {
  if constexpr (std::endian::native == std::endian::little) {
    std::memcpy(to, &value, sizeof value);
  } else {
    for (size_t i = 0; i < sizeof value; ++i) to[i] = static_cast<uint8_t>(value >> (8 * i));
  }
}

// Appends to a vector.
class Encoder {
 public:
  explicit Encoder(ByteVector& out) : out_(out) {}

  void u8(uint64_t value) { put<uint8_t>(value); }
  void u16(uint64_t value) { put<uint16_t>(value); }
  void u32(uint64_t value) { put<uint32_t>(value); }
  void u64(uint64_t value) { put<uint64_t>(value); }
  void bytes(ConstBytes bytes) { copy_bytes(extend(bytes.size()), bytes); }
  void text(std::string_view text) {
    u16(text.size());
    bytes({reinterpret_cast<const uint8_t*>(text.data()), text.size()});
  }
  // Appends `count` zero bytes, to be filled in before the next call.
  Bytes extend(size_t count) {
    out_.resize(out_.size() + count);
    return Bytes(out_).last(count);
  }

 private:
  template <typename T>
  void put(uint64_t value) {
    store_le(extend(sizeof(T)).data(), static_cast<T>(value));
  }

  ByteVector& out_;
};

// Reads fields in turn. After the input runs out or `require` fails, every field reads as zero
// and `ok` is false, so a parser need only ask once, at its end.
class Decoder {
 public:
  explicit Decoder(ConstBytes in) : rest_(in) {}

  uint8_t u8() { return get<uint8_t>(); }
  uint16_t u16() { return get<uint16_t>(); }
  uint32_t u32() { return get<uint32_t>(); }
  uint64_t u64() { return get<uint64_t>(); }
  ConstBytes bytes(size_t count) {
    if (!require(count <= rest_.size())) return {};
    const ConstBytes taken = rest_.first(count);
    rest_ = rest_.subspan(count);
    return taken;
  }
  std::string text() {
    const ConstBytes content = bytes(u16());
    return {content.begin(), content.end()};
  }
  // A 32-bit count of items that take at least `item_size` bytes each.
  size_t count(size_t item_size) {
    const size_t items = u32();
    return require(items <= rest_.size() / item_size) ? items : 0;
  }
  // An enumerator no greater than `last`.
  template <typename Enum>
  Enum enumerator(Enum last) {
    const uint8_t value = u8();
    return static_cast<Enum>(require(value <= static_cast<uint8_t>(last)) ? value : 0);
  }
  bool flag() { return enumerator(true); }

  bool require(bool condition) {
    if (!condition) {
      ok_ = false;
      rest_ = {};
    }
    return ok_;
  }
  bool ok() const { return ok_; }
  ConstBytes rest() const { return rest_; }

 private:
  template <typename T>
  T get() {
    const ConstBytes field = bytes(sizeof(T));
    return field.empty() ? T{0} : load_le<T>(field.data());
  }

  ConstBytes rest_;
  bool ok_ = true;
};

}  // namespace bcache
