// Finding the process that has a cache locked.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

namespace bcache {

struct Holder {
  pid_t pid = 0;
  std::string command;  // The program's name alone: its arguments may hold secrets.
};

// Also finds one that has locked any of the same storage under another name, such as a loop device.
// Nothing if there is none, or if it belongs to another user and we are not root.
std::optional<Holder> find_holder(const std::string& path);

}  // namespace bcache
