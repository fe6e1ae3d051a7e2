#pragma once

#include <functional>

#include "engine/format/identity.h"

namespace bcache {

// The way to a backing's stamp, for the kinds that have one.
struct StampSource {
  enum class Reading {
    kAsItIs,
    kDurable,  // Made to outlast a power cut first: flushing a file's data does not save its time.
  };

  // Gives none if it cannot be had now. Thread-safe, and may wait for I/O.
  std::function<Stamp(Reading)> read = [](Reading) { return Stamp(); };
  // How often it is worth reading while the backing is served. With 0 it may change by itself
  // then, and so is taken only when the backing is let go.
  Duration interval{};
  // A web server's, which needs no saving, and may change though the content does not.
  bool is_remote = false;

  bool can_be_watched() const { return interval != Duration::zero(); }
};

}  // namespace bcache
