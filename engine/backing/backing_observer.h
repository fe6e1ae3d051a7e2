#pragma once

#include "engine/base/bytes.h"
#include "engine/base/result.h"

namespace bcache {

// A write, zero or trim that is about to be sent to a backing.
struct BackingChange {
  enum class Kind { kWrite, kZero, kTrim };

  Kind kind = Kind::kWrite;
  SectorRange range;
  ConstBytes data;    // For a write.
  SectorRange fresh;  // A part that is new, where the rest may only fill a block.
};

// Hears of all that changes a backing, on the thread that does it and under no Mutex. Changes that
// overlap come one after the other.
class BackingObserver {
 public:
  virtual ~BackingObserver() = default;

  // An error keeps the change from being sent. Otherwise the result comes back as `ticket`.
  virtual Result<uint64_t> before_change(const BackingChange& change) = 0;
  virtual void after_change(const BackingChange& change, uint64_t ticket, bool succeeded) = 0;
  // One flush at a time.
  virtual void before_flush() = 0;
  virtual void after_flush(bool succeeded) = 0;
};

}  // namespace bcache
