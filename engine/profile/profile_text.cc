#include "engine/profile/profile_text.h"

#include <fmt/core.h>

#include <charconv>

#include "engine/base/text.h"

namespace bcache {
namespace {

// Of what comes before a comment. A log's line may hold an export name of 4096 bytes, quoted.
constexpr size_t kLongestLine = 32768;
constexpr size_t kLongestQuote = 60;
constexpr uint64_t kLargestDisk = INT64_MAX;
constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

using Words = std::vector<std::string_view>;

Words split(std::string_view line, std::string_view separators) {
  Words words;
  for (size_t at = 0; (at = line.find_first_not_of(separators, at)) != std::string_view::npos;) {
    words.push_back(line.substr(at, line.find_first_of(separators, at) - at));
    at += words.back().size();
  }
  return words;
}

bool is_any_of(std::string_view word, std::initializer_list<std::string_view> lower_cases) {
  const auto is_same = [](unsigned char given, char lower) { return std::tolower(given) == lower; };
  return std::ranges::any_of(lower_cases, [&](std::string_view candidate) {
    return std::ranges::equal(word, candidate, is_same);
  });
}

// Decimal, perhaps with K, M, G or T; or hexadecimal after 0x.
std::optional<ByteCount> parse_bytes(std::string_view word) {
  const bool is_hex = is_any_of(word.substr(0, 2), {"0x"});
  if (is_hex) word.remove_prefix(2);
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(word.begin(), word.end(), number, is_hex ? 16 : 10);
  if (error != std::errc()) return std::nullopt;
  int shift = 0;
  for (const std::string_view unit : {"", "k", "m", "g", "t"}) {
    if (is_any_of({end, word.end()}, {unit}) && number <= kLargestDisk >> shift)
      return ByteCount(number << shift);
    shift += 10;
  }
  return std::nullopt;
}

std::optional<ByteRange> parse_range(std::string_view offset, std::string_view length) {
  const std::optional<ByteCount> begin = parse_bytes(offset);
  const std::optional<ByteCount> count = parse_bytes(length);
  if (!begin || !count) return std::nullopt;
  return ByteRange::at(*begin, *count).intersect({0_B, ByteCount(kLargestDisk)});
}

bool begins_with_a_time(const Words& words) {
  if (words.size() < 3) return false;
  const std::string_view date = words[0];
  return (date == "Time" && words[1] == "unknown") ||
         (date.size() == 10 && date[4] == '-' && date[7] == '-');
}

// "DATE TIME connection=1 Read id=2 offset=0x200 count=0x400 ...". Other entries read nothing.
std::optional<ByteRange> parse_log_entry(const Words& words) {
  const size_t action = words[2].starts_with("connection=") ? 3 : 2;
  if (action == words.size() || words[action] != "Read") return ByteRange();
  const auto value_of = [&](std::string_view key) {
    const auto word = std::ranges::find_if(words, [&](auto each) { return each.starts_with(key); });
    return word == words.end() ? "" : word->substr(key.size());
  };
  return parse_range(value_of("offset="), value_of("count="));
}

// What the line reads, which may be nothing. No result if it is malformed.
std::optional<ByteRange> parse_line(std::string_view line) {
  const Words spaced = split(line, " \t");
  if (spaced.empty()) return ByteRange();
  if (begins_with_a_time(spaced)) return parse_log_entry(spaced);
  // As a spreadsheet saves it. "R 1,024" must not pass for two numbers.
  const bool has_cells = spaced[0].find_first_of(",;") != std::string_view::npos;
  const Words words = split(line, has_cells ? " \t\",;" : " \t\"");
  if (words.empty() || (words.size() == 1 && is_any_of(words[0], {"f", "flush"})))
    return ByteRange();
  if (words.size() != 3) return std::nullopt;
  const std::optional<ByteRange> range = parse_range(words[1], words[2]);
  if (!range || is_any_of(words[0], {"r", "read"})) return range;
  // A trace has these too.
  if (is_any_of(words[0], {"w", "write", "z", "zero", "t", "trim", "f", "flush"}))
    return ByteRange();
  return std::nullopt;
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

Status ProfileParser::feed(std::string_view bytes) {
  for (const char byte : bytes) TRY(take_byte(byte));
  return {};
}

// Only ASCII has a meaning, so that is all that is kept of UTF-16.
Status ProfileParser::take_byte(char byte) {
  if (encoding_ == Encoding::kBytes) return take_character(byte);
  undecoded_ += byte;
  if (undecoded_.size() < 2) return {};
  const std::string pair = std::exchange(undecoded_, {});
  if (encoding_ == Encoding::kUnknown) {
    encoding_ = pair == "\xff\xfe"   ? Encoding::kUtf16Little
                : pair == "\xfe\xff" ? Encoding::kUtf16Big
                                     : Encoding::kBytes;
    if (encoding_ != Encoding::kBytes) return {};
    TRY(take_character(pair[0]));
    return take_character(pair[1]);
  }
  const size_t low = encoding_ == Encoding::kUtf16Little ? 0 : 1;
  return take_character(pair[1 - low] == 0 ? pair[low] : '?');
}

Status ProfileParser::take_character(char character) {
  const bool followed_return = std::exchange(follows_return_, character == '\r');
  if (character == '\n' && followed_return) return {};
  if (character == '\n' || character == '\r') return end_line();
  is_in_comment_ |= character == '#';
  if (is_in_comment_) return {};
  line_ += character;
  // On any line, since files get concatenated.
  if (line_ == kUtf8Mark) line_.clear();
  return line_.size() > kLongestLine ? end_line() : Status();
}

Status ProfileParser::end_line() {
  const std::optional<ByteRange> read =
      line_.size() > kLongestLine ? std::nullopt : parse_line(line_);
  if (!read) {
    return Error{EINVAL, fmt::format("line {}: expected `R OFFSET LENGTH` in bytes, a line of an "
                                     "nbdkit log or a # comment, not \"{}{}\"",
                                     line_number_, printable(line_.substr(0, kLongestQuote)),
                                     line_.size() > kLongestQuote ? "..." : "")};
  }
  builder_.add(*read);
  is_a_log_ = begins_with_a_time(split(line_, " \t"));
  line_.clear();
  is_in_comment_ = false;
  ++line_number_;
  return {};
}

Result<Profile> ProfileParser::finish() {
  if (!undecoded_.empty()) TRY(take_character(undecoded_[0]));
  // A log that is still being written may end in the middle of an entry.
  if (Status last = end_line(); !last && !is_a_log_) return last.error();
  return builder_.profile();
}

Result<Profile> parse_profile(std::string_view text) {
  ProfileParser parser;
  TRY(parser.feed(text));
  return parser.finish();
}

}  // namespace bcache
