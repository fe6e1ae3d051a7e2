#include "engine/profile/profile_text.h"

#include <fmt/core.h>

#include "engine/base/sizes.h"
#include "engine/base/text.h"

namespace bcache {
namespace {

// Of what comes before a comment. A log's line may hold an export name of 4096 bytes, quoted.
constexpr size_t kLongestLine = 32768;
constexpr size_t kLongestQuote = 60;
constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

using Words = std::vector<std::string_view>;

// Without the quotes and blanks around each word, and without empty words.
Words split(std::string_view line, std::string_view separators) {
  Words words;
  while (!line.empty()) {
    size_t end = 0;
    for (bool is_quoted = false; end < line.size(); ++end) {
      is_quoted ^= line[end] == '"';
      if (!is_quoted && separators.find(line[end]) != std::string_view::npos) break;
    }
    const std::string_view word = trimmed(line.substr(0, end), " \t\"");
    if (!word.empty()) words.push_back(word);
    line.remove_prefix(std::min(end + 1, line.size()));
  }
  return words;
}

bool is_any_of(std::string_view word, std::initializer_list<std::string_view> lower_cases) {
  return std::ranges::find(lower_cases, lower_case(word)) != lower_cases.end();
}

Error unexpected(std::string_view expected, std::string_view found) {
  return {EINVAL, fmt::format("expected {}, not \"{}{}\"", expected,
                              printable(found.substr(0, kLongestQuote)),
                              found.size() > kLongestQuote ? "..." : "")};
}

Error malformed_line(std::string_view line) {
  if (line.find('\0') != std::string_view::npos)
    return {EINVAL, "it has a NUL byte; save the profile as UTF-8 text, plain or gzipped"};
  return unexpected("`R OFFSET LENGTH` in bytes, a line of an nbdkit log or a # comment", line);
}

Result<ByteRange> parse_range(std::string_view offset, std::string_view length) {
  const std::optional<ByteCount> begin = parse_size(offset);
  const std::optional<ByteCount> count = parse_size(length);
  if (!begin || !count)
    return unexpected(
        "a size such as 4096 or 4KiB: whole bytes, with no exponent and no separators",
        begin ? length : offset);
  return ByteRange::at(*begin, *count).intersect({0_B, ByteCount(INT64_MAX)});
}

bool is_log_entry(std::string_view line) {
  return line.starts_with("Time unknown ") ||
         (line.size() > 10 && line[4] == '-' && line[7] == '-' && line[10] == ' ');
}

// "DATE TIME connection=1 Read id=2 offset=0x200 count=0x400 ...". Other entries read nothing.
Result<ByteRange> parse_log_entry(std::string_view line) {
  const Words words = split(line, " \t");
  if (words.size() < 3) return malformed_line(line);
  const size_t action = words[2].starts_with("connection=") ? 3 : 2;
  if (action == words.size() || words[action] != "Read") return ByteRange();
  const auto value_of = [&](std::string_view key) {
    const auto word = std::ranges::find_if(words, [&](auto each) { return each.starts_with(key); });
    return word == words.end() ? "" : word->substr(key.size());
  };
  return parse_range(value_of("offset="), value_of("count="));
}

// Only one that has the columns in our order and in bytes: any other table would be misread.
bool is_header(const Words& cells) {
  const auto name = [&](size_t column) {
    std::string letters = lower_case(cells[column]);
    std::erase_if(letters, [](char letter) { return letter < 'a' || letter > 'z'; });
    return letters.substr(0, std::min(letters.find("inbytes", 1), letters.find("bytes", 1)));
  };
  return is_any_of(name(1), {"offset", "off", "start", "position", "pos", "address"}) &&
         is_any_of(name(2), {"length", "len", "size", "count", "bytes"});
}

// What the line reads, which may be nothing.
Result<ByteRange> parse_line(std::string_view line) {
  if (line.size() > kLongestLine) return malformed_line(line);
  if (is_log_entry(line)) return parse_log_entry(line);
  // What follows the first word separates them all, so "R 1,024" cannot pass for two numbers.
  const std::string_view rest =
      trimmed(line.substr(std::min(line.find_first_of(" \t,;"), line.size())));
  const Words words = split(line, rest.starts_with(',')   ? ","
                                  : rest.starts_with(';') ? ";"
                                                          : " \t");
  if (words.empty() || (words.size() == 1 && is_any_of(words[0], {"f", "flush"})))
    return ByteRange();
  if (words.size() != 3) return malformed_line(line);
  if (is_any_of(words[0], {"r", "read"}) && !is_header(words))
    return parse_range(words[1], words[2]);
  // A trace has these too.
  if (is_any_of(words[0], {"w", "write", "z", "zero", "t", "trim", "f", "flush"}) ||
      is_header(words))
    return ByteRange();
  return malformed_line(line);
}

}  // namespace

std::string print_profile(const Profile& profile) {
  std::string text;
  for (const SectorRange range : profile.ranges)
    text += fmt::format("R {} {}\n", to_bytes(range.begin).value, to_bytes(range.length()).value);
  if (profile.is_cut_short)
    text += fmt::format("{}: later reads were not recorded.\n", kCutShortComment);
  return text;
}

Result<Profile> parse_profile(std::string_view text) {
  ProfileBuilder builder;
  bool is_a_log = false;
  for (uint64_t number = 1; !text.empty(); ++number) {
    std::string_view line = text.substr(0, text.find_first_of("\r\n"));
    text.remove_prefix(line.size());
    // A log that is still being written may end in the middle of an entry.
    const bool may_be_cut = is_a_log && text.empty();
    text.remove_prefix(text.starts_with("\r\n") ? 2 : text.empty() ? 0 : 1);
    // On any line, since files get concatenated.
    if (line.starts_with(kUtf8Mark)) line.remove_prefix(kUtf8Mark.size());
    line = trimmed(line.substr(0, line.find('#')));
    const Result<ByteRange> read = parse_line(line);
    if (read) builder.add(*read);
    if (!read && !may_be_cut) return read.error().during(fmt::format("line {}", number));
    is_a_log = is_log_entry(line);
  }
  return builder.profile();
}

}  // namespace bcache
