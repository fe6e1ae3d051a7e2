// Views of raw memory, and buffers aligned for O_DIRECT.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <span>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

using Bytes = std::span<uint8_t>;
using ConstBytes = std::span<const uint8_t>;
using ByteVector = std::vector<uint8_t>;

inline constexpr ByteCount kBufferAlignment = 4_KiB;
// The most that is kept of freed buffers, for reuse.
inline constexpr ByteCount kIdleBufferMemory = 6_MiB;

inline ByteCount size_of(ConstBytes bytes) { return ByteCount(bytes.size()); }

template <typename T>
std::span<T> slice(std::span<T> bytes, ByteCount offset, ByteCount length) {
  return bytes.subspan(offset.value, length.value);
}

// The part of `bytes`, which holds `whole`, that holds `part`.
template <typename T>
std::span<T> slice(std::span<T> bytes, ByteRange whole, ByteRange part) {
  return slice(bytes, part.begin - whole.begin, part.length());
}
template <typename T>
std::span<T> slice(std::span<T> bytes, SectorRange whole, SectorRange part) {
  return slice(bytes, to_bytes(part.begin - whole.begin), to_bytes(part.length()));
}

inline void copy_bytes(Bytes to, ConstBytes from) {
  if (!from.empty()) std::memcpy(to.data(), from.data(), from.size());
}
inline void fill_zero(Bytes bytes) {
  if (!bytes.empty()) std::memset(bytes.data(), 0, bytes.size());
}
inline bool is_zero(ConstBytes bytes) {
  return bytes.empty() ||
         (bytes[0] == 0 && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

// Uninitialised memory that a Device accepts. All that is as large as a request is of this kind,
// since lack of memory for it throws, where for anything else it ends the server.
class AlignedBuffer {
 public:
  AlignedBuffer() = default;
  explicit AlignedBuffer(ByteCount size);

  // A copy of `content`, padded with zeroes to a multiple of `unit`.
  static AlignedBuffer padded(ConstBytes content, ByteCount unit) {
    AlignedBuffer buffer(size_of(content).round_up(unit));
    copy_bytes(buffer.bytes(), content);
    fill_zero(buffer.bytes().subspan(content.size()));
    return buffer;
  }

  static AlignedBuffer zeroes(ByteCount size) {
    AlignedBuffer buffer(size);
    fill_zero(buffer.bytes());
    return buffer;
  }

  Bytes bytes() const { return {data_.get(), size_.value}; }
  ByteCount size() const { return size_; }

 private:
  struct Free {
    size_t mapped;  // 0 if it came from malloc.
    void operator()(uint8_t* memory) const;
  };
  std::unique_ptr<uint8_t, Free> data_;
  ByteCount size_;
};

}  // namespace bcache
