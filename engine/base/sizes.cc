#include "engine/base/sizes.h"

#include <charconv>
#include <cmath>

#include "engine/base/text.h"

namespace bcache {
namespace {

std::optional<uint64_t> size_scale(std::string_view unit) {
  if (unit.empty() || unit == "b" || unit == "byte" || unit == "bytes") return 1;
  if (unit == "s") return kSectorSize.value;
  const size_t prefix = std::string_view("kmgtpe").find(unit[0]);
  const std::string_view rest = unit.substr(1);
  if (prefix == std::string::npos || !(rest.empty() || rest == "b" || rest == "ib" || rest == "i"))
    return std::nullopt;
  return (1_KiB).value << (10 * prefix);
}

template <typename T>
std::optional<T> whole_of(std::string_view number, auto format) {
  T value = 0;
  const auto [end, error] = std::from_chars(number.begin(), number.end(), value, format);
  return error == std::errc() && end == number.end() ? std::optional(value) : std::nullopt;
}

}  // namespace

std::optional<ByteCount> parse_size(std::string_view text) {
  const std::string lower = lower_case(trimmed(text));
  text = lower;
  if (text.starts_with('+')) text.remove_prefix(1);
  const bool is_hex = text.starts_with("0x");
  if (is_hex) text.remove_prefix(2);
  const std::string_view number =
      text.substr(0, text.find_first_not_of(is_hex ? "0123456789abcdef" : "0123456789."));
  const std::optional<uint64_t> scale = size_scale(trimmed(text.substr(number.size())));
  if (!scale) return std::nullopt;
  if (const auto count = whole_of<uint64_t>(number, is_hex ? 16 : 10))
    return *count <= INT64_MAX / *scale ? std::optional(ByteCount(*count * *scale)) : std::nullopt;

  // "1.000" may mean a thousand, and a part of a byte means nothing.
  const auto fraction = whole_of<double>(number, std::chars_format::fixed);
  if (!fraction || is_hex || *scale == 1) return std::nullopt;
  const auto step = static_cast<double>((ByteCount(*scale) >= 1_MiB ? 4_KiB : 1_B).value);
  const double bytes = std::round(*fraction * static_cast<double>(*scale) / step) * step;
  if (bytes >= static_cast<double>(INT64_MAX) || (bytes == 0 && *fraction != 0))
    return std::nullopt;
  return ByteCount(static_cast<uint64_t>(bytes));
}

}  // namespace bcache
