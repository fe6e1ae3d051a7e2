#pragma once

#include <termios.h>

#include <optional>
#include <string>

#include "engine/base/result.h"
#include "engine/base/units.h"

namespace bcache {

// Takes over the terminal on standard output, and gives it back as it was.
class Screen {
 public:
  Screen();
  Screen(const Screen&) = delete;
  Screen& operator=(const Screen&) = delete;
  ~Screen();

  static size_t rows();
  // Replaces what is shown. What does not fit is cut off.
  static Status show(std::string_view text);
  // Waits for at most `patience`. A signal ends the wait.
  std::optional<char> read_key(Duration patience) const;

 private:
  std::optional<termios> keyboard_;  // As it was, if standard input is a terminal too.
};

// One character: a bar that fills `share` of its height, from 0 to 1.
std::string_view bar_of_height(double share);

}  // namespace bcache
