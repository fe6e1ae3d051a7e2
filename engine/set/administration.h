#pragma once

#include <functional>
#include <set>

#include "engine/base/gate.h"
#include "engine/base/result.h"

namespace bcache {

// What the parts of a cache set need in order to change it.
struct Administration {
  // Held for every change, but never while a backing is waited for.
  Gate gate;
  // These two are under the gate.
  bool stopped = false;
  std::set<std::string> in_transit;  // Volumes that are being attached or let go.
  // Called under the gate, after the last refusal and before the first write.
  std::function<Status()> activate;
};

}  // namespace bcache
