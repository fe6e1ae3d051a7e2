#include "filter/process/log.h"

#include <nbdkit-filter.h>
#include <syslog.h>

#include <cstdio>

#include "engine/io/file.h"

namespace bcache {
namespace {

const pid_t kLoadingProcess = getpid();

bool is_silent_daemon() {
  struct stat output {};
  struct stat null {};
  return getpid() != kLoadingProcess && fstat(STDERR_FILENO, &output) == 0 &&
         stat("/dev/null", &null) == 0 && same_file(output, null);
}

}  // namespace

void log_message(Severity severity, std::string_view message) {
  const int length = static_cast<int>(message.size());
  if (severity == Severity::kError) {
    nbdkit_error("bcache: %.*s", length, message.data());
  } else if (severity == Severity::kDebug) {
    nbdkit_debug("bcache: %.*s", length, message.data());
  } else if (is_silent_daemon()) {
    syslog(LOG_DAEMON | LOG_NOTICE, "bcache: %.*s", length, message.data());
  } else {
    (void)std::fprintf(stderr, "nbdkit: bcache: %.*s\n", length, message.data());
  }
}

}  // namespace bcache
