// Long operations that run at the same time, and report their progress as one.
#pragma once

#include <span>
#include <vector>

#include "engine/base/progress.h"
#include "engine/base/result.h"
#include "engine/base/runtime.h"

namespace bcache {

struct Errand {
  ByteCount total;  // Until it says otherwise.
  std::function<Status(const Progress&)> run;
};

// Each gets a thread of its own, or else runs on this one. Returns their outcomes, in order.
std::vector<Status> run_side_by_side(Runtime& runtime, const char* name,
                                     std::span<const Errand> errands, const Progress& progress);

}  // namespace bcache
