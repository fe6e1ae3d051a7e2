// Units that cannot be mixed up: bytes, sectors, and ranges of either.
#pragma once

#include <algorithm>
#include <chrono>
#include <compare>
#include <cstdint>

namespace bcache {

inline constexpr size_t kCacheLine = 64;  // The CPU's, in bytes.

// An offset or a length in one unit.
template <typename Unit>
struct Quantity {
  uint64_t value = 0;

  constexpr Quantity() = default;
  constexpr explicit Quantity(uint64_t count) : value(count) {}

  constexpr auto operator<=>(const Quantity&) const = default;
  constexpr explicit operator bool() const { return value != 0; }

  constexpr Quantity operator+(Quantity other) const { return Quantity(value + other.value); }
  constexpr Quantity operator-(Quantity other) const { return Quantity(value - other.value); }
  constexpr Quantity operator%(Quantity other) const { return Quantity(value % other.value); }
  constexpr Quantity operator*(uint64_t factor) const { return Quantity(value * factor); }
  constexpr Quantity operator/(uint64_t divisor) const { return Quantity(value / divisor); }
  constexpr uint64_t operator/(Quantity other) const { return value / other.value; }
  constexpr Quantity& operator+=(Quantity other) { return *this = *this + other; }
  constexpr Quantity& operator-=(Quantity other) { return *this = *this - other; }

  constexpr Quantity round_down(Quantity unit) const { return *this - *this % unit; }
  constexpr Quantity round_up(Quantity unit) const {
    return Quantity(value + unit.value - 1).round_down(unit);
  }
};

using ByteCount = Quantity<struct ByteUnit>;
using Sector = Quantity<struct SectorUnit>;

constexpr ByteCount operator""_B(unsigned long long n) { return ByteCount(n); }
constexpr ByteCount operator""_KiB(unsigned long long n) { return ByteCount(n << 10); }
constexpr ByteCount operator""_MiB(unsigned long long n) { return ByteCount(n << 20); }
constexpr ByteCount operator""_GiB(unsigned long long n) { return ByteCount(n << 30); }

inline constexpr ByteCount kSectorSize = 512_B;

constexpr ByteCount to_bytes(Sector sectors) { return kSectorSize * sectors.value; }
// Rounds down.
constexpr Sector to_sectors(ByteCount bytes) { return Sector(bytes / kSectorSize); }

// The half-open interval [begin, end).
template <typename Q>
struct Range {
  Q begin;
  Q end;

  static constexpr Range at(Q offset, Q length) { return {offset, offset + length}; }

  constexpr bool operator==(const Range&) const = default;
  constexpr Q length() const { return end - begin; }
  constexpr bool empty() const { return begin >= end; }
  constexpr bool overlaps(Range other) const { return begin < other.end && other.begin < end; }
  constexpr bool contains(Range other) const { return begin <= other.begin && other.end <= end; }
  constexpr Range intersect(Range other) const {
    const Q first = std::max(begin, other.begin);
    return {first, std::max(first, std::min(end, other.end))};
  }
  // The first `limit` units at most.
  constexpr Range first(Q limit) const { return at(begin, std::min(limit, length())); }
  constexpr Range narrow_to(Q unit) const {
    return intersect({begin.round_up(unit), end.round_down(unit)});
  }
  constexpr Range widen_to(Q unit) const { return {begin.round_down(unit), end.round_up(unit)}; }
};

using ByteRange = Range<ByteCount>;
using SectorRange = Range<Sector>;

using Duration = std::chrono::nanoseconds;
using TimePoint = std::chrono::steady_clock::time_point;
// A date, which other hosts and later runs understand too. It can jump, so nothing waits for one.
using WallTime = std::chrono::sys_time<std::chrono::milliseconds>;

constexpr double to_seconds(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}
constexpr Duration from_seconds(double seconds) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
}

}  // namespace bcache
