#include "engine/base/text.h"

#include <fmt/core.h>

#include <array>
#include <cmath>
#include <ctime>

namespace bcache {
namespace {

// The length of the UTF-8 character that `text` starts with, or 0.
size_t utf8_length(std::string_view text) {
  const auto lead = static_cast<uint8_t>(text[0]);
  if (lead < 0x80) return 1;
  const size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
  if (lead < 0xc2 || lead > 0xf4 || text.size() < length) return 0;
  uint32_t code = lead & (0x7fU >> length);
  for (size_t i = 1; i < length; ++i) {
    const auto next = static_cast<uint8_t>(text[i]);
    if ((next & 0xc0) != 0x80) return 0;
    code = code << 6 | (next & 0x3fU);
  }
  constexpr std::array<uint32_t, 5> kSmallest = {0, 0, 0x80, 0x800, 0x10000};
  const bool surrogate = code >= 0xd800 && code <= 0xdfff;
  return code >= kSmallest[length] && code <= 0x10ffff && !surrogate ? length : 0;
}

bool starts_with_control(std::string_view text) {
  return static_cast<uint8_t>(text[0]) < 0x20 || text[0] == 0x7f ||
         (text >= "\u0080" && text < "\u00a0");
}

// Writes a byte as `mark` and two hex digits if it begins no UTF-8 character, or if `is_unsafe`
// holds for the text from there on.
std::string escape_bytes(std::string_view text, std::string_view mark, auto is_unsafe) {
  std::string out;
  while (!text.empty()) {
    const size_t length = is_unsafe(text) ? 0 : utf8_length(text);
    out += length != 0 ? std::string(text.substr(0, length))
                       : fmt::format("{}{:02x}", mark, static_cast<uint8_t>(text[0]));
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return out;
}

size_t characters_in(const std::string& utf8) {
  return static_cast<size_t>(
      std::count_if(utf8.begin(), utf8.end(), [](char byte) { return (byte & 0xc0) != 0x80; }));
}

// The slips that turn one into the other: a letter added, dropped or changed, or two swapped.
size_t slips_between(std::string_view one, std::string_view other) {
  std::vector<std::vector<size_t>> slips(one.size() + 1, std::vector<size_t>(other.size() + 1));
  for (size_t i = 0; i <= one.size(); ++i) {
    for (size_t j = 0; j <= other.size(); ++j) {
      size_t& fewest = slips[i][j] = i + j;
      if (i == 0 || j == 0) continue;
      fewest = std::min({slips[i - 1][j] + 1, slips[i][j - 1] + 1,
                         slips[i - 1][j - 1] + (one[i - 1] == other[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && one[i - 1] == other[j - 2] && one[i - 2] == other[j - 1])
        fewest = std::min(fewest, slips[i - 2][j - 2] + 1);
    }
  }
  return slips.back().back();
}

std::string in_single_quotes(std::string_view text) {
  std::string quoted = "'";
  for (const char letter : text) quoted += letter == '\'' ? "'\\''" : std::string(1, letter);
  return quoted + "'";
}

std::string describe_moment(std::chrono::system_clock::time_point moment, bool with_zone,
                            Duration age) {
  const auto then = std::chrono::system_clock::to_time_t(moment);
  tm local{};
  std::array<char, 32> text{};
  if (localtime_r(&then, &local) != nullptr)
    (void)std::strftime(text.data(), text.size(), with_zone ? "%F %T %z" : "%F %T", &local);
  return fmt::format("{} ({} ago)", text.data(), human_duration(std::floor(to_seconds(age))));
}

}  // namespace

std::string human_size(ByteCount size) {
  constexpr std::array kUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  size_t unit = 0;
  while (unit + 1 < kUnits.size() && size.value >> (10 * (unit + 1)) != 0) ++unit;
  const uint64_t scale = uint64_t{1} << (10 * unit);
  if (size.value % scale == 0) return fmt::format("{} {}", size.value / scale, kUnits[unit]);
  return fmt::format("{:.1f} {}", static_cast<double>(size.value) / static_cast<double>(scale),
                     kUnits[unit]);
}

std::string human_duration(double seconds) {
  if (seconds <= 0) return "0 s";
  if (seconds < 1e-3) return fmt::format("{:.0f} us", seconds * 1e6);
  if (seconds < 1) return fmt::format("{:.1f} ms", seconds * 1e3);
  const int64_t whole = std::llround(seconds);
  if (whole < 60) return fmt::format("{} s", whole);
  if (whole < 3600) return fmt::format("{} min {} s", whole / 60, whole % 60);
  if (whole < 86400) return fmt::format("{} h {} min", whole / 3600, whole / 60 % 60);
  return fmt::format("{} d {} h", whole / 86400, whole / 3600 % 24);
}

std::string moment_ago(Duration age) {
  return describe_moment(std::chrono::system_clock::now() - age, false, age);
}

std::string moment_with_zone(WallTime then, Duration age) {
  return describe_moment(then, true, age);
}

std::string printable(std::string_view text) {
  return escape_bytes(text, "\\x", starts_with_control);
}

std::string printable_name(std::string_view name) {
  return escape_bytes(name, "\\x", [](std::string_view rest) {
    return starts_with_control(rest) || rest.starts_with("\\x");
  });
}

std::string as_utf8(std::string_view text) {
  return escape_bytes(text, "\ufffd",
                      [](std::string_view rest) { return rest.starts_with("\ufffd"); });
}

std::string shell_word(const std::string& text) {
  const auto plain = [](unsigned char letter) {
    return std::isalnum(letter) != 0 ||
           std::string_view("/._-+:,@=").find(letter) != std::string::npos;
  };
  if (!text.empty() && std::all_of(text.begin(), text.end(), plain)) return text;
  if (printable(text) == text) return in_single_quotes(text);
  // Not every shell has $'...'. $(...) drops newlines at its end, so those are taken from IFS,
  // which a shell starts as space, tab and newline.
  if (text.ends_with('\n')) return shell_word(text.substr(0, text.size() - 1)) + R"("${IFS#??}")";
  std::string escaped;
  for (const unsigned char byte : text)
    escaped += std::isalnum(byte) != 0 ? std::string(1, static_cast<char>(byte))
                                       : fmt::format("\\{:03o}", byte);
  return fmt::format("\"$(printf '{}')\"", escaped);
}

std::string_view trimmed(std::string_view text, std::string_view blanks) {
  text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
  return text.substr(0, text.find_last_not_of(blanks) + 1);
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

std::string count_of(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

std::string suggest(std::string_view word, const std::vector<std::string_view>& candidates,
                    std::string_view otherwise) {
  constexpr size_t kLongestWord = 64;
  constexpr size_t kShortestPart = 4;
  word = word.substr(0, kLongestWord);
  std::string_view nearest;
  // An abbreviation, or a word with something added, counts as so many slips at most.
  constexpr size_t kSlipsOfAPart = 2;
  const auto is_within = [](std::string_view part, std::string_view whole) {
    size_t found = 0;
    for (const char letter : whole) found += found < part.size() && letter == part[found] ? 1 : 0;
    return part.size() >= kShortestPart && found == part.size() &&
           (part[0] == whole[0] || whole.find(part) != std::string_view::npos);
  };
  const size_t most_slips = 1 + word.size() / 4;
  std::pair<size_t, size_t> best{most_slips + 1, 0};
  for (const std::string_view candidate : candidates) {
    const size_t slips = slips_between(word, candidate);
    const bool is_part = is_within(word, candidate) || is_within(candidate, word);
    const std::pair rank{is_part ? std::min(slips, kSlipsOfAPart) : slips, slips};
    if (rank < best) std::tie(best, nearest) = std::pair(rank, candidate);
  }
  return nearest.empty() ? std::string(otherwise) : fmt::format("; did you mean '{}'?", nearest);
}

std::string in_columns(const std::vector<TextRow>& rows) {
  std::vector<size_t> widths(rows.front().size());
  for (const TextRow& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], characters_in(row[i]));
  }
  std::string out;
  for (const TextRow& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      out += row[i] + std::string(widths[i] - characters_in(row[i]) + 2, ' ');
    }
    out.erase(out.find_last_not_of(' ') + 1);
    out += '\n';
  }
  return out;
}

}  // namespace bcache
