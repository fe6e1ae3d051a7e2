#include "engine/control/values.h"

#include <fmt/core.h>

#include <array>
#include <charconv>
#include <cmath>

namespace bcache {
namespace {

using namespace std::chrono_literals;

// Each is 1024 times the one before.
constexpr std::string_view kSizeSuffixes = "BKMGTPE";
constexpr std::string_view kDigits = "0123456789";

struct TimeUnit {
  std::string_view suffix;
  Duration length;
};
// Descending; of two spellings the first is printed.
constexpr std::array<TimeUnit, 9> kTimeUnits = {{{"d", 24h},
                                                 {"h", 1h},
                                                 {"min", 1min},
                                                 {"m", 1min},
                                                 {"s", 1s},
                                                 {"sec", 1s},
                                                 {"ms", 1ms},
                                                 {"us", 1us},
                                                 {"ns", 1ns}}};
constexpr Duration kLongestDuration = 365 * 24h;

std::optional<uint64_t> size_scale(std::string_view suffix) {
  const std::string unit = lower_case(suffix);
  if (unit.empty()) return 1;
  if (unit == "s") return kSectorSize.value;
  const size_t power = lower_case(kSizeSuffixes).find(unit);
  if (unit.size() != 1 || power == std::string::npos) return std::nullopt;
  return uint64_t{1} << (10 * power);
}

}  // namespace

std::optional<uint64_t> parse_number(std::string_view text) {
  uint64_t value = 0;
  const char* const end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, value);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  return value;
}

std::optional<ByteCount> parse_size(std::string_view text) {
  if (text.starts_with('+')) text.remove_prefix(1);
  const size_t digits = std::min(text.find_first_not_of(kDigits), text.size());
  const auto count = parse_number(text.substr(0, digits));
  const auto scale = size_scale(text.substr(digits));
  if (!count || !scale || *count > INT64_MAX / *scale) return std::nullopt;
  return ByteCount(*count * *scale);
}

std::optional<bool> parse_boolean(std::string_view text) {
  const std::string word = lower_case(text);
  for (const char* yes : {"1", "true", "t", "yes", "y", "on"}) {
    if (word == yes) return true;
  }
  for (const char* no : {"0", "false", "f", "no", "n", "off"}) {
    if (word == no) return false;
  }
  return std::nullopt;
}

std::optional<Duration> parse_duration(std::string_view text, BareNumber bare) {
  if (text.find_first_of(kDigits) != 0) return std::nullopt;
  double count = 0;
  const char* const end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, count, std::chars_format::fixed);
  if (parsed.ec != std::errc()) return std::nullopt;
  std::string suffix = lower_case({parsed.ptr, end});
  if (suffix.empty() && (count == 0 || bare == BareNumber::kSeconds)) suffix = "s";
  for (const TimeUnit& unit : kTimeUnits) {
    const double nanoseconds = count * static_cast<double>(unit.length.count());
    if (unit.suffix == suffix && nanoseconds <= static_cast<double>(kLongestDuration.count())) {
      return Duration(std::llround(nanoseconds));
    }
  }
  return std::nullopt;
}

std::string print_size(ByteCount size) {
  size_t power = 0;
  for (; size && !(size % 1_KiB); ++power) size = size / 1024;
  return fmt::format("{}{}", size.value, kSizeSuffixes.substr(power, power == 0 ? 0 : 1));
}

std::string print_duration(Duration duration) {
  for (const TimeUnit& unit : kTimeUnits) {
    if (duration >= unit.length && duration % unit.length == Duration::zero()) {
      return fmt::format("{}{}", duration / unit.length, unit.suffix);
    }
  }
  return "0";
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

}  // namespace bcache
