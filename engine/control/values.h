// Sizes, times, numbers and booleans as users type them. Sizes and booleans are nbdkit's.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "engine/base/units.h"

namespace bcache {

// Decimal digits alone.
std::optional<uint64_t> parse_number(std::string_view text);

// A whole number, then perhaps b, s (512 bytes), k, m, g, t, p or e in either case. Below 2^63.
std::optional<ByteCount> parse_size(std::string_view text);

// 1, true, t, yes, y or on, and their opposites, in any case.
std::optional<bool> parse_boolean(std::string_view text);

enum class BareNumber { kRefused, kSeconds };

// A number, perhaps with a fraction, then ns, us, ms, s, min, h or d. 0 needs no unit. At most a
// year, so that it can be added to any time.
std::optional<Duration> parse_duration(std::string_view text, BareNumber bare);

// Exact, in the largest unit that fits: "512K", "100ms".
std::string print_size(ByteCount size);
std::string print_duration(Duration duration);

std::string lower_case(std::string_view text);

}  // namespace bcache
