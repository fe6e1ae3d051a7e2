// Where the filter's messages go.
#pragma once

#include "engine/base/runtime.h"

namespace bcache {

// Errors and debug messages go to nbdkit. It has no level between the two, so notices go to
// standard error, or to syslog once a daemon has given that up.
void log_message(Severity severity, std::string_view message);

}  // namespace bcache
