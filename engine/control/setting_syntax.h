// The kinds of value that settings take, and how a kind is tied to a field of a Configuration.
#pragma once

#include <vector>

#include "engine/control/settings_table.h"
#include "engine/control/values.h"

namespace bcache {

template <typename T>
struct ValueKind {
  std::string placeholder;
  std::string accepted;
  std::function<std::optional<T>(std::string_view)> parse;
  std::function<std::string(const T&)> print;

  // The same, with `word` standing for `meaning`.
  ValueKind or_word(const std::string& word, T meaning) const {
    return {placeholder + "|" + word, accepted + ", or " + word,
            [=, inner = parse](std::string_view text) {
              return lower_case(text) == word ? std::optional<T>(meaning) : inner(text);
            },
            [=, inner = print](const T& value) { return value == meaning ? word : inner(value); }};
  }
};

ValueKind<bool> boolean_value();
ValueKind<ByteCount> size_value(ByteCount least = 0_B);
// 0 is taken too.
ValueKind<ByteCount> power_of_two_value(ByteCount least, ByteCount most);
ValueKind<Duration> duration_value(BareNumber bare);
ValueKind<uint64_t> number_value(uint64_t least, uint64_t most);
ValueKind<std::string> text_value(size_t longest);
// The index of one of `words`, which are in the order of an enum's values.
ValueKind<uint64_t> choice_value(const std::vector<std::string_view>& words);

template <typename T, typename Get, typename Put>
SettingSyntax make_syntax(const ValueKind<T>& kind, Get get, Put put) {
  return {kind.placeholder, kind.accepted,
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
