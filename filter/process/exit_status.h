// nbdkit's exit status, in which a filter has no say: the server exits with 0 whatever became of
// its last drain, and under --run the parent gives the command's status alone.
#pragma once

#include "engine/io/file.h"

namespace bcache {

// Before the fork. From now on this process and its parent under --run exit with 1 in place of 0
// while a drain is owed. The filter must stay loaded until then. The result is the file that
// they share, which a server that replaces this one passes as `inherited`.
Result<FileDescriptor> watch_exit_status(FileDescriptor inherited);

// Thread-safe. It holds for the parent even if this process is killed.
void set_drain_owed(bool is_owed);

// Ends the process at once, with that status.
[[noreturn]] void exit_now();

}  // namespace bcache
