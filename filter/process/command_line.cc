#include "filter/process/command_line.h"

#include <algorithm>
#include <array>
#include <fstream>

namespace bcache {
namespace {

struct Option {
  char letter;
  std::string_view names;  // Each follows a space. The first is the one that we use.
  bool has_value = true;
};

// Those that take a value or matter here, up to nbdkit 1.48. A name may be abbreviated, so one that
// begins another comes first.
constexpr std::array<Option, 20> kOptions = {{
    {'D', " debug"},
    {'e', " export export-name exportname"},
    {0, " filter"},
    {'g', " group"},
    {'i', " ipaddr ip-addr"},
    {0, " log"},
    {0, " mask-handshake"},
    {0, " name"},
    {'P', " pidfile pid-file"},
    {'p', " port"},
    {'r', " readonly read-only", false},
    {0, " run"},
    {0, " selinux-label"},
    {'t', " threads"},
    {0, " timeout time-out"},
    {0, " tls"},
    {0, " tls-certificates tls-psk tls-priority"},
    {'U', " unix"},
    {'u', " user"},
    {0, " vsock", false},
}};

// nbdkit has accepted the command line, so no abbreviation is ambiguous.
const Option* find_option(char letter, const std::string& name) {
  const auto* const found = std::ranges::find_if(kOptions, [&](const Option& option) {
    return name.empty() ? option.letter == letter
                        : option.names.find(" " + name) != std::string_view::npos;
  });
  return found == kOptions.end() ? nullptr : found;
}

}  // namespace

std::vector<std::string> nbdkit_arguments() {
  std::vector<std::string> words;
  std::ifstream command_line("/proc/self/cmdline");
  for (std::string word; getline(command_line, word, '\0');) words.push_back(word);
  return words;
}

std::vector<Argument> parse_nbdkit_arguments() {
  std::vector<std::string> words = nbdkit_arguments();
  std::vector<Argument> all;
  bool has_more_options = true;
  for (size_t i = 1; i < words.size(); ++i) {
    const std::string word = words[i];
    if (!has_more_options || word.size() < 2 || word[0] != '-') {
      all.push_back({"", word, {word}});
      continue;
    }
    has_more_options = word != "--";
    if (!has_more_options) continue;
    const bool is_long = word[1] == '-';
    const size_t end = is_long ? std::min(word.find('='), word.size()) : 2;
    const Option* const option = find_option(word[1], is_long ? word.substr(2, end - 2) : "");
    const bool has_value = option != nullptr && option->has_value;
    Argument& next = all.emplace_back(Argument{"-", "", {word}});
    if (option != nullptr) next.option = option->names.substr(1, option->names.find(' ', 1) - 1);
    if (end == word.size()) {
      if (has_value && i + 1 < words.size()) next.words.push_back(next.value = words[++i]);
    } else if (is_long || has_value) {
      next.value = word.substr(is_long ? end + 1 : end);
    } else {
      // Letters may be joined.
      next.words = {word.substr(0, end)};
      words[i--].erase(1, 1);
    }
  }
  return all;
}

bool has_option(std::string_view name, std::string_view value) {
  return std::ranges::any_of(parse_nbdkit_arguments(), [&](const Argument& each) {
    return each.option == name && (value.empty() || each.value == value);
  });
}

}  // namespace bcache
