#include "tools/screen.h"

#include <langinfo.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <array>
#include <cmath>

#include "tools/console.h"

namespace bcache {
namespace {

// The alternate screen, with no cursor and no wrapping of long lines.
constexpr std::string_view kEnterScreen = "\033[?1049h\033[?25l\033[?7l";
constexpr std::string_view kLeaveScreen = "\033[?7h\033[?25h\033[?1049l";

}  // namespace

size_t Screen::rows() {
  winsize size{};
  return ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row != 0 ? size.ws_row : 24;
}

Screen::Screen() {
  if (termios modes{}; tcgetattr(STDIN_FILENO, &modes) == 0) {
    keyboard_ = modes;
    modes.c_lflag &= ~static_cast<tcflag_t>(ICANON | ECHO);
    // These two keys would leave the shell on our screen.
    modes.c_cc[VSUSP] = modes.c_cc[VQUIT] = _POSIX_VDISABLE;
    tcsetattr(STDIN_FILENO, TCSANOW, &modes);
  }
  print_output(kEnterScreen).ignore();  // `show` meets the same error.
}

Screen::~Screen() {
  print_output(kLeaveScreen).ignore();  // The terminal has gone.
  if (keyboard_) tcsetattr(STDIN_FILENO, TCSAFLUSH, &*keyboard_);
}

Status Screen::show(std::string_view text) {
  std::string out = "\033[H";
  for (size_t row = 0; row < rows() && !text.empty(); ++row) {
    const std::string_view line = text.substr(0, text.find('\n'));
    out.append(row == 0 ? "" : "\n").append(line).append("\033[K");
    text.remove_prefix(std::min(line.size() + 1, text.size()));
  }
  return print_output(out + "\033[J");
}

std::optional<char> Screen::read_key(Duration patience) const {
  pollfd input{.fd = keyboard_ ? STDIN_FILENO : -1, .events = POLLIN, .revents = 0};
  const auto milliseconds = std::chrono::ceil<std::chrono::milliseconds>(patience);
  if (poll(&input, 1, static_cast<int>(milliseconds.count())) <= 0) return std::nullopt;
  constexpr char kEndOfInput = '\004';
  char key = 0;
  return read(STDIN_FILENO, &key, 1) == 1 ? key : kEndOfInput;
}

std::string_view bar_of_height(double share) {
  constexpr std::array kBlocks = {" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
  constexpr std::array kLetters = {" ", "_", ".", ":", "-", "=", "+", "*", "#"};
  const auto height = static_cast<size_t>(std::ceil(share * (kBlocks.size() - 1)));
  return (std::string_view(nl_langinfo(CODESET)) == "UTF-8" ? kBlocks : kLetters).at(height);
}

}  // namespace bcache
