// The tool's output, and its interruption.
#pragma once

#include <string_view>

#include "engine/base/result.h"
#include "engine/base/runtime.h"

namespace bcache {

// To standard output. A full disk must not pass for an empty answer.
Status print_output(std::string_view text);
// To standard error: as it is, or as lines under the tool's name.
void print_aside(std::string_view text);
void print_notice(std::string_view message);

// Logs to standard error.
Runtime& tool_runtime();
// Logs nothing: for a look at a cache that is about to be opened in earnest.
Runtime& quiet_runtime();

// From now on the first SIGINT or SIGTERM is only noted, and the second ends the process.
void catch_interrupts();
bool was_interrupted();

// 80 if it is no terminal.
size_t terminal_columns(int fd);

}  // namespace bcache
