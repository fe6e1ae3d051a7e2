// Connections to NBD servers, through libnbd.
#pragma once

#include <libnbd.h>

#include <memory>
#include <string>

#include "engine/base/progress.h"
#include "engine/base/result.h"

namespace bcache {

struct CloseNbd {
  void operator()(nbd_handle* handle) const;
};
using NbdHandle = std::unique_ptr<nbd_handle, CloseNbd>;

Result<NbdHandle> connect_to_nbd(const std::string& uri, const Progress& progress = {});
// For what a function of libnbd has just returned.
Status nbd_outcome(int64_t result);

}  // namespace bcache
