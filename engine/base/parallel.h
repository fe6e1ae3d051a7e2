// Work that a caller spreads over background threads, and waits for.
#pragma once

#include <span>
#include <vector>

#include "engine/base/progress.h"
#include "engine/base/result.h"
#include "engine/base/runtime.h"

namespace bcache {

// Runs `body` on this thread and on up to `threads` - 1 more, as many as can be had. If any of them
// runs out of memory, so does this.
void run_in_parallel(Runtime& runtime, const char* name, size_t threads,
                     const std::function<void()>& body);

struct Task {
  ByteCount total;  // Until it says otherwise.
  std::function<Status(const Progress&)> run;
};

// Runs long tasks at the same time, and reports their progress as one. Returns their outcomes.
std::vector<Status> run_tasks(Runtime& runtime, const char* name, std::span<const Task> tasks,
                              const Progress& progress);

}  // namespace bcache
