// The server's end of the control socket. See socket.h for how it is found and who may use it.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "engine/base/runtime.h"
#include "engine/control/host.h"
#include "engine/control/settings_table.h"

namespace bcache {

class CacheSet;

// Commands run on threads of their own, and share with client I/O only what the engine does.
class ControlServer {
 public:
  // Listens under the identity of each of the cache's devices, which the caller has locked. Starts
  // no thread, so it may precede a fork; clients that come early wait for `start`. The references
  // must outlive the result. From here on the live settings are `cache.settings()`.
  static Result<std::unique_ptr<ControlServer>> bind(Runtime& runtime, CacheSet& cache,
                                                     ControlHost& host,
                                                     const Configuration& configuration,
                                                     const std::vector<std::string>& device_paths);
  // Harmless in a process that forked the real server and never called `start`.
  virtual ~ControlServer() = default;

  // Serves root and whichever user the process now runs as.
  virtual void start() = 0;

  // Cancels the commands under way, waits for them, and takes no more. Call it after the drain at
  // exit, which `status` and `stop` report on, and before volumes are released.
  virtual void stop() = 0;
};

}  // namespace bcache
