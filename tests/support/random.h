#pragma once

#include <initializer_list>
#include <iterator>

#include "engine/base/bytes.h"

namespace bcache::sim {

// SplitMix64. Unlike <random>'s distributions, it gives the same run on every platform.
class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}

  uint64_t next() {
    uint64_t value = state_ += 0x9e3779b97f4a7c15;
    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
    value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
    return value ^ (value >> 31);
  }
  // `limit` is not 0.
  uint64_t below(uint64_t limit) { return next() % limit; }
  ByteCount below(ByteCount limit) { return ByteCount(below(limit.value)); }
  Duration below(Duration limit) { return Duration(below(static_cast<uint64_t>(limit.count()))); }
  // Both ends included.
  uint64_t between(uint64_t least, uint64_t most) { return least + below(most - least + 1); }
  // Never, for 0.
  bool one_in(uint64_t odds) { return odds != 0 && below(odds) == 0; }

  template <typename T>
  T pick(std::initializer_list<T> choices) {
    return std::data(choices)[below(choices.size())];
  }

  void fill(Bytes bytes) {
    for (size_t at = 0; at < bytes.size(); at += sizeof(uint64_t)) {
      const uint64_t word = next();
      std::memcpy(&bytes[at], &word, std::min(sizeof word, bytes.size() - at));
    }
  }
  ByteVector bytes(ByteCount size) {
    ByteVector content(size.value);
    fill(content);
    return content;
  }

 private:
  uint64_t state_;
};

}  // namespace bcache::sim
