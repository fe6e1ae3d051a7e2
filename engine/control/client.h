// The tool's end of the control socket.
#pragma once

#include "engine/base/progress.h"
#include "engine/control/protocol.h"
#include "engine/io/file.h"

namespace bcache {

// Sends `request` down a fresh connection, and returns the command's output. Calls `progress`
// several times a second; ending the command that way cancels it in the server too. A server that
// does not so much as acknowledge the request gives ETIMEDOUT.
Result<std::string> call_server(const FileDescriptor& connection, ControlRequest request,
                                const Progress& progress, std::string_view input = {});

// After `stop`: returns when the server's process has ended.
Status await_server_exit(const FileDescriptor& connection, const Progress& progress);

}  // namespace bcache
