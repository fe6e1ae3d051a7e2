// The one syntax of sizes, in settings, commands and profiles.
#pragma once

#include <optional>
#include <string_view>

#include "engine/base/units.h"

namespace bcache {

// A number, decimal or hexadecimal after 0x, then perhaps b, s (512 bytes), or k, m, g, t, p or e
// with or without "b" or "ib". All are powers of 1024, in either case. A fraction of m or more is
// rounded to 4 KiB. Below 2^63.
std::optional<ByteCount> parse_size(std::string_view text);

}  // namespace bcache
