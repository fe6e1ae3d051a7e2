#include "filter/process/command_line.h"

#include <algorithm>
#include <fstream>

namespace bcache {

std::vector<std::string> nbdkit_arguments() {
  std::vector<std::string> words;
  std::ifstream command_line("/proc/self/cmdline");
  for (std::string word; getline(command_line, word, '\0');) words.push_back(word);
  return words;
}

bool may_be_read_only() {
  const auto asks_for_it = [](std::string_view word) {
    // Long options may be abbreviated, and short ones without a value joined.
    if (word.starts_with("--")) return word.starts_with("--rea");
    const size_t first_other = word.find_first_not_of("46fnosv", 1);
    return word.starts_with('-') && first_other != std::string_view::npos &&
           word[first_other] == 'r';
  };
  const std::vector<std::string> words = nbdkit_arguments();
  return words.empty() || std::ranges::any_of(words, asks_for_it);
}

}  // namespace bcache
