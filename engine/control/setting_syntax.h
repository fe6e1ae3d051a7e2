// The kinds of value that settings take, and how a kind is tied to a field of a Configuration.
#pragma once

#include <vector>

#include "engine/control/settings_table.h"
#include "engine/control/values.h"

namespace bcache {

template <typename T>
struct ValueKind {
  std::string placeholder;
  // What was expected in place of a text that `parse` does not take.
  std::function<std::string(std::string_view)> expected;
  std::function<std::optional<T>(std::string_view)> parse;
  std::function<std::string(const T&)> print;

  // The same, but it also takes these words, and does not print them.
  ValueKind also(const std::vector<std::string>& words, T meaning) const {
    ValueKind kind = *this;
    kind.parse = [=, inner = parse](std::string_view text) {
      return std::ranges::count(words, lower_case(trimmed(text))) != 0 ? std::optional<T>(meaning)
                                                                       : inner(text);
    };
    return kind;
  }
  // The same, where 0 turns something off.
  ValueKind or_off() const {
    return also({"off", "none", "never", "no", "false", "disabled"}, T());
  }
  // The same, with or without `suffix` after it.
  ValueKind with_optional(const std::string& suffix) const {
    ValueKind kind = *this;
    kind.parse = [=, inner = parse](std::string_view text) {
      text = trimmed(text);
      return inner(text.substr(0, text.size() - (text.ends_with(suffix) ? suffix.size() : 0)));
    };
    return kind;
  }
  // The same, with `word` standing for `meaning`.
  ValueKind or_word(const std::string& word, T meaning) const {
    return {placeholder + "|" + word,
            [=, inner = expected](std::string_view text) { return inner(text) + ", or " + word; },
            also({word}, meaning).parse,
            [=, inner = print](const T& value) { return value == meaning ? word : inner(value); }};
  }
};

// For `expected`, where that does not depend on what was given.
inline auto always_expect(const std::string& text) {
  return [text](std::string_view /*given*/) { return text; };
}

ValueKind<bool> boolean_value();
ValueKind<ByteCount> size_value(ByteCount least = 0_B);
// A size, with or without "/s".
ValueKind<ByteCount> rate_value();
// 0 is taken too.
ValueKind<ByteCount> power_of_two_value(ByteCount least, ByteCount most);
ValueKind<Duration> duration_value(BareNumber bare);
ValueKind<uint64_t> number_value(uint64_t least, uint64_t most);
ValueKind<std::string> text_value(size_t longest);
// The index of one of `words`, which are in the order of an enum's values. Case, hyphens,
// underscores and spaces do not matter.
ValueKind<uint64_t> choice_value(const std::vector<std::string_view>& words);

template <typename T, typename Get, typename Put>
SettingSyntax make_syntax(const ValueKind<T>& kind, Get get, Put put) {
  return {kind.placeholder, kind.expected,
          [put, parse = kind.parse](Configuration& all, std::string_view text) {
            const std::optional<T> value = parse(text);
            if (value) put(all, *value);
            return value.has_value();
          },
          [get, print = kind.print](const Configuration& all) { return print(get(all)); }};
}

template <typename Stored, typename T>
SettingSyntax field(Live<Stored> Settings::*member, const ValueKind<T>& kind) {
  return make_syntax(
      kind, [=](const Configuration& all) { return static_cast<T>((all.settings.*member).get()); },
      [=](Configuration& all, T value) { all.settings.*member = static_cast<Stored>(value); });
}

template <typename Stored, typename T>
SettingSyntax field(Stored Configuration::*member, const ValueKind<T>& kind) {
  return make_syntax(
      kind, [=](const Configuration& all) { return static_cast<T>(all.*member); },
      [=](Configuration& all, const T& value) { all.*member = static_cast<Stored>(value); });
}

inline SettingSyntax field(ByteCount GeometryRequest::*member, const ValueKind<ByteCount>& kind) {
  return make_syntax(
      kind, [=](const Configuration& all) { return all.geometry.*member; },
      [=](Configuration& all, ByteCount value) { all.geometry.*member = value; });
}

}  // namespace bcache
