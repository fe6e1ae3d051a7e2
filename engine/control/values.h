// The values of settings as users type them, and as we print them. All that nbdkit takes means the
// same here.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "engine/base/sizes.h"
#include "engine/base/text.h"

namespace bcache {

// Decimal digits alone.
std::optional<uint64_t> parse_number(std::string_view text);

// 1, true, t, yes, y, on or enabled, and their opposites, in any case.
std::optional<bool> parse_boolean(std::string_view text);

enum class BareNumber { kRefused, kSeconds };

// Numbers, perhaps with fractions, each with a unit from ns to days: "2 min 5 s". 0 needs no unit.
// At most a year, so that it can be added to any time.
std::optional<Duration> parse_duration(std::string_view text, BareNumber bare);

// Exact, in the largest unit that fits: "512K", "100ms".
std::string print_size(ByteCount size);
std::string print_duration(Duration duration);

}  // namespace bcache
