#include "engine/control/setting_syntax.h"

#include <bit>

namespace bcache {

namespace {

std::string letters_of(std::string_view word) {
  std::string letters = lower_case(trimmed(word));
  std::erase_if(letters,
                [](char letter) { return letter == '-' || letter == '_' || letter == ' '; });
  return letters;
}

}  // namespace

ValueKind<bool> boolean_value() {
  return {"BOOL", always_expect("true or false"), parse_boolean,
          [](bool value) { return value ? "true" : "false"; }};
}

ValueKind<ByteCount> size_value(ByteCount least) {
  return {"SIZE",
          [=](std::string_view text) {
            return parse_size(text) ? "a size of at least " + print_size(least)
                                    : "a size such as 512K, 100 MiB or 1.5G, under 8 EiB";
          },
          [=](std::string_view text) {
            const auto size = parse_size(text);
            return size && *size >= least ? size : std::nullopt;
          },
          print_size};
}

ValueKind<ByteCount> rate_value() {
  // In a size a small b is a careless B, but links are sold in Mb/s.
  const auto is_in_bits = [](std::string_view text) {
    text = trimmed(text.substr(0, text.find('/')));
    const std::string lower = lower_case(text);
    return (text.ends_with('b') && !lower.starts_with("0x")) || text.ends_with("bps") ||
           lower.find("bit") != std::string::npos;
  };
  const ValueKind<ByteCount> size = size_value().with_optional("/s");
  return {size.placeholder,
          [=](std::string_view text) {
            return is_in_bits(text) ? "bytes a second, not bits: divide by 8, and write MB/s"
                                    : "bytes a second, such as 512K or 10 MiB/s";
          },
          [=](std::string_view text) { return is_in_bits(text) ? std::nullopt : size.parse(text); },
          size.print};
}

ValueKind<ByteCount> power_of_two_value(ByteCount least, ByteCount most) {
  return {"SIZE",
          always_expect("a power of two from " + print_size(least) + " to " + print_size(most)),
          [=](std::string_view text) {
            const auto size = parse_size(text);
            if (!size || !*size) return size;
            const bool fits = std::has_single_bit(size->value) && *size >= least && *size <= most;
            return fits ? size : std::nullopt;
          },
          print_size};
}

ValueKind<Duration> duration_value(BareNumber bare) {
  return {"TIME",
          always_expect("a time with its unit (us, ms, s, min, h or d) such as 20ms, up to a year"),
          [=](std::string_view text) { return parse_duration(text, bare); }, print_duration};
}

ValueKind<uint64_t> number_value(uint64_t least, uint64_t most) {
  return {
      "N",
      always_expect("a whole number from " + std::to_string(least) + " to " + std::to_string(most)),
      [=](std::string_view text) {
        const auto number = parse_number(trimmed(text));
        return number && *number >= least && *number <= most ? number : std::nullopt;
      },
      [](uint64_t value) { return std::to_string(value); }};
}

ValueKind<std::string> text_value(size_t longest) {
  return {"TEXT", always_expect("at most " + std::to_string(longest) + " bytes of text"),
          [=](std::string_view text) {
            return text.size() <= longest ? std::optional<std::string>(text) : std::nullopt;
          },
          [](const std::string& text) { return text; }};
}

ValueKind<uint64_t> choice_value(const std::vector<std::string_view>& words) {
  ValueKind<uint64_t> kind;
  std::string accepted;
  for (const std::string_view word : words) {
    const bool first = word == words.front();
    kind.placeholder.append(first ? "" : "|").append(word);
    accepted.append(first ? "" : word == words.back() ? " or " : ", ").append(word);
  }
  kind.expected = always_expect(accepted);
  kind.parse = [words](std::string_view text) -> std::optional<uint64_t> {
    const auto found = std::ranges::find(words, letters_of(text), letters_of);
    if (found == words.end()) return std::nullopt;
    return found - words.begin();
  };
  kind.print = [words](uint64_t index) { return std::string(words.at(index)); };
  return kind;
}

}  // namespace bcache
