// Whether a request is worth caching.
#pragma once

#include "engine/base/settings.h"
#include "engine/policy/stream_memory.h"

namespace bcache {

enum class Bypass { kNo, kSequential, kCongested };

// What decides about a stream, with sequential-cutoff=auto.
struct StreamOutlook {
  bool is_back = false;  // It goes over the data of an earlier one.
  StreamMemory::Prospect prospect;
  bool backing_is_slower = false;       // A client would wait less for the cache.
  bool backing_is_much_slower = false;  // So much that a burst is worth evicting for.
  bool has_unused_space = false;
  double hold_pressure = 0;  // 1 when there is no room for dirty data.
  ByteCount capacity;
};

struct BypassInput {
  bool is_write = false;
  Run run;
  Duration cache_latency{};
  Duration backing_latency{};  // Zero if unknown.
  StreamOutlook outlook;       // Needed only if `is_adaptive_stream`.
};

// Whether the cutoff is automatic, and `run` is past where that begins to apply.
bool is_adaptive_stream(const Settings& settings, const Run& run);
Bypass decide_bypass(const Settings& settings, const BypassInput& input);

}  // namespace bcache
