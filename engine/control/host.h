#pragma once

#include <memory>
#include <string>

#include "engine/base/result.h"

namespace bcache {

class Volume;

// What control commands need of the server that they run in. Called from several threads at once,
// none of them nbdkit's.
class ControlHost {
 public:
  enum class Use { kRead, kWrite };

  virtual ~ControlHost() = default;

  // The volume of that export name (empty for a single export), attached now if it was not, and
  // with a backing that takes writes if `use` asks for that. It must not be released while the
  // result is held. The error says why it is out of reach.
  virtual Result<std::shared_ptr<Volume>> volume(const std::string& name, Use use) = 0;

  // Asks the server to exit as on SIGTERM, and returns at once.
  virtual void shut_down() = 0;
};

}  // namespace bcache
