// What nbdkit was told, and does not tell its filters.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace bcache {

// With the program's name first.
std::vector<std::string> nbdkit_arguments();

// One of nbdkit's options, or a word that is none.
struct Argument {
  std::string option;              // Its long name, if it is one that matters here; else "-".
  std::string value;               // Or the word itself, where `option` is empty.
  std::vector<std::string> words;  // That say it to nbdkit.
};
// Without the program's name.
std::vector<Argument> parse_nbdkit_arguments();

// If `value` is given, with that value.
bool has_option(std::string_view name, std::string_view value = {});

}  // namespace bcache
