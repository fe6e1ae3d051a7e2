// Whether a request is worth caching.
#pragma once

#include "engine/base/settings.h"
#include "engine/policy/sequential.h"

namespace bcache {

enum class Bypass { kNo, kSequential, kCongested };

struct BypassInput {
  bool is_write = false;
  Run run;
  Duration cache_latency{};
  Duration backing_latency{};  // Zero if unknown.
  bool backing_is_slow = false;
  bool cache_has_unused_space = false;
};

Bypass decide_bypass(const Settings& settings, const BypassInput& input);

}  // namespace bcache
