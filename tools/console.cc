#include "tools/console.h"

#include <sys/ioctl.h>

#include <csignal>
#include <cstdio>

#include "engine/base/text.h"

namespace bcache {
namespace {

volatile std::sig_atomic_t interrupted = 0;

}  // namespace

Status print_output(std::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) == text.size() && std::fflush(stdout) == 0) {
    return {};
  }
  return Error::from_errno(errno, "writing the output");
}

void print_aside(std::string_view text) { (void)std::fwrite(text.data(), 1, text.size(), stderr); }

void print_notice(std::string_view message) {
  while (!message.empty()) {
    const std::string_view line = message.substr(0, message.find('\n'));
    print_aside("bcachectl: " + printable(line) + "\n");
    message.remove_prefix(std::min(line.size() + 1, message.size()));
  }
}

Runtime& tool_runtime() {
  static SystemRuntime runtime([](Severity severity, std::string_view message) {
    if (severity != Severity::kDebug) print_notice(message);
  });
  return runtime;
}

Runtime& quiet_runtime() {
  static SystemRuntime runtime([](Severity, std::string_view) {});
  return runtime;
}

void catch_interrupts() {
  struct sigaction action {};
  action.sa_handler = [](int /*signal*/) { interrupted = 1; };
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
}

bool was_interrupted() { return interrupted != 0; }

size_t terminal_columns(int fd) {
  winsize size{};
  return ioctl(fd, TIOCGWINSZ, &size) == 0 && size.ws_col != 0 ? size.ws_col : 80;
}

}  // namespace bcache
