#pragma once

#include <functional>

#include "engine/base/gate.h"
#include "engine/base/result.h"

namespace bcache {

// What the parts of a cache set need in order to change it.
struct Administration {
  // Held for every change.
  Gate gate;
  bool stopped = false;  // Under the gate.
  // Called under the gate, after the last refusal and before the first write.
  std::function<Status()> activate;
};

}  // namespace bcache
