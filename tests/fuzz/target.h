// A fuzz target: something that reads outside bytes, and valid inputs to start from.
#pragma once

#include <string_view>
#include <vector>

#include "engine/base/bytes.h"

namespace bcache::sim {

struct FuzzTarget {
  std::string_view name;
  // Stops the process on anything but a clean acceptance or refusal.
  void (*run)(ConstBytes input);
  std::vector<ByteVector> (*seeds)();
};

std::vector<FuzzTarget> parser_targets();
FuzzTarget backing_target();
FuzzTarget cache_target();

}  // namespace bcache::sim
