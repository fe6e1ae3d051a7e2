// Sizes, times, numbers and booleans as users type them, and as we print them. All that nbdkit
// takes means the same here.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "engine/base/units.h"

namespace bcache {

// Decimal digits alone.
std::optional<uint64_t> parse_number(std::string_view text);

// A number, then perhaps b, s (512 bytes), or k, m, g, t, p or e with or without "b" or "ib". All
// are powers of 1024, in either case. A fraction of m or more is rounded to 4 KiB. Below 2^63.
std::optional<ByteCount> parse_size(std::string_view text);

// 1, true, t, yes, y, on or enabled, and their opposites, in any case.
std::optional<bool> parse_boolean(std::string_view text);

enum class BareNumber { kRefused, kSeconds };

// Numbers, perhaps with fractions, each with a unit from ns to days: "2 min 5 s". 0 needs no unit.
// At most a year, so that it can be added to any time.
std::optional<Duration> parse_duration(std::string_view text, BareNumber bare);

// Exact, in the largest unit that fits: "512K", "100ms".
std::string print_size(ByteCount size);
std::string print_duration(Duration duration);

std::string_view trimmed(std::string_view text);
std::string lower_case(std::string_view text);

}  // namespace bcache
