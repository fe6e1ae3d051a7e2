// Wording shared by the engine's messages.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "engine/base/units.h"

namespace bcache {

// "512 B", "1.5 MiB".
std::string human_size(ByteCount size);

// Rounded, for people: "340 us", "2 min 5 s".
std::string human_duration(double seconds);

// "2026-01-31 14:03:22 (2 min 5 s ago)", in local time.
std::string moment_ago(Duration age);
// The same for another host's reader too: "2026-01-31 14:03:22 +0100 (2 min 5 s ago)".
std::string moment_with_zone(WallTime then, Duration age);

// A user's text made safe for a terminal or a log: control characters and bytes that are not
// UTF-8 become \xNN.
std::string printable(std::string_view text);
// The same, but no two names look alike: the backslash of a \x in the name becomes \x5c. Unlike
// `printable`, it must not be applied twice.
std::string printable_name(std::string_view name);
// For JSON, with the same guarantee: a byte that is not UTF-8 becomes U+FFFD and two hex digits,
// and so does each byte of a U+FFFD.
std::string as_utf8(std::string_view text);

// `text` as one word of a shell command, quoted if it has to be. The result is printable.
std::string shell_word(const std::string& text);

std::string_view trimmed(std::string_view text, std::string_view blanks = " \t\r\n");
std::string lower_case(std::string_view text);

// "1 client", "2 clients".
std::string count_of(uint64_t count, std::string_view noun);

// "; did you mean 'x'?" with the candidate that is nearest to `word`, or `otherwise` if none is
// near.
std::string suggest(std::string_view word, const std::vector<std::string_view>& candidates,
                    std::string_view otherwise = "");

// A line for each row, with the cells aligned. The rows have the same number of cells.
using TextRow = std::vector<std::string>;
std::string in_columns(const std::vector<TextRow>& rows);

}  // namespace bcache
