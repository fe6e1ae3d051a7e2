// The commands that begin with `snapshot`. The first argument is the snapshot's name.
//
//   create   with a second argument, it gives the snapshot's URI
//   hold     removes it when the tool hangs up, as one that is killed does
//   remove
//   list     its argument is "text" or "json"
#pragma once

#include "engine/control/host.h"
#include "engine/control/protocol.h"

namespace bcache {

class CacheSet;

// `volume` is the disk's name, unless that is a single export.
Result<std::string> run_snapshot_command(CacheSet& cache, ControlHost& host,
                                         const ControlRequest& request,
                                         const std::optional<std::string>& volume,
                                         const Progress& progress);

}  // namespace bcache
