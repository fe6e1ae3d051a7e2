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
constexpr std::string_view kNumberLetters = "0123456789.";

struct TimeUnit {
  Duration length;
  std::array<std::string_view, 4> spellings;  // The first is printed. Words may have a plural s.
};
constexpr std::array<TimeUnit, 7> kTimeUnits = {{{24h, {"d", "day"}},
                                                 {1h, {"h", "hr", "hour"}},
                                                 {1min, {"min", "m", "minute"}},
                                                 {1s, {"s", "sec", "second"}},
                                                 {1ms, {"ms", "msec", "millisecond"}},
                                                 {1us, {"us", "\xc2\xb5s", "usec", "microsecond"}},
                                                 {1ns, {"ns", "nsec", "nanosecond"}}}};
constexpr Duration kLongestDuration = 365 * 24h;

// A number and the word after it, such as "1.5 min".
struct Amount {
  std::string_view number;
  std::string unit;  // In lower case.

  // Takes the first from `text`.
  static Amount take(std::string_view& text) {
    const auto take_until = [&](size_t end) {
      const std::string_view part = text.substr(0, end);
      text = trimmed(text.substr(part.size()));
      return part;
    };
    text = trimmed(text);
    const std::string_view number = take_until(text.find_first_not_of(kNumberLetters));
    return {number, lower_case(trimmed(take_until(text.find_first_of(kNumberLetters))))};
  }

  std::optional<double> value() const {
    double value = 0;
    const auto [end, error] =
        std::from_chars(number.begin(), number.end(), value, std::chars_format::fixed);
    return error == std::errc() && end == number.end() ? std::optional(value) : std::nullopt;
  }
};

std::optional<Duration> time_scale(std::string_view unit) {
  constexpr size_t kShortestWord = 2;
  for (const TimeUnit& each : kTimeUnits) {
    for (const std::string_view spelling : each.spellings) {
      const bool is_plural = spelling.size() >= kShortestWord && !spelling.ends_with('s') &&
                             unit == std::string(spelling) + "s";
      if (!spelling.empty() && (unit == spelling || is_plural)) return each.length;
    }
  }
  return std::nullopt;
}

}  // namespace

std::optional<uint64_t> parse_number(std::string_view text) {
  uint64_t value = 0;
  const char* const end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, value);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  return value;
}

std::optional<bool> parse_boolean(std::string_view text) {
  const std::string word = lower_case(trimmed(text));
  for (const char* yes : {"1", "true", "t", "yes", "y", "on", "enable", "enabled"}) {
    if (word == yes) return true;
  }
  for (const char* no : {"0", "false", "f", "no", "n", "off", "disable", "disabled"}) {
    if (word == no) return false;
  }
  return std::nullopt;
}

std::optional<Duration> parse_duration(std::string_view text, BareNumber bare) {
  double nanoseconds = 0;
  for (bool is_first = true; is_first || !text.empty(); is_first = false) {
    const Amount amount = Amount::take(text);
    const std::optional<double> count = amount.value();
    const bool may_be_bare =
        is_first && text.empty() && (count == 0 || bare == BareNumber::kSeconds);
    const std::optional<Duration> scale =
        amount.unit.empty() && may_be_bare ? 1s : time_scale(amount.unit);
    if (!count || !scale) return std::nullopt;
    nanoseconds += *count * static_cast<double>(scale->count());
  }
  if (nanoseconds > static_cast<double>(kLongestDuration.count())) return std::nullopt;
  return Duration(std::llround(nanoseconds));
}

std::string print_size(ByteCount size) {
  size_t power = 0;
  for (; size && !(size % 1_KiB); ++power) size = size / 1024;
  return fmt::format("{}{}", size.value, kSizeSuffixes.substr(power, power == 0 ? 0 : 1));
}

std::string print_duration(Duration duration) {
  for (const TimeUnit& unit : kTimeUnits) {
    if (duration >= unit.length && duration % unit.length == Duration::zero()) {
      return fmt::format("{}{}", duration / unit.length, unit.spellings[0]);
    }
  }
  return "0";
}

}  // namespace bcache
