// How fast to write back: a proportional-integral controller, and a token bucket that meters it.
//
// The proportional term alone would settle with an error that grows with the clients' write rate.
// The integral term learns that rate, so dirty data comes to rest at its target.
#pragma once

#include "engine/base/units.h"

namespace bcache {

class WritebackRate {
 public:
  // `level` is how much of the cache dirty data takes. `fixed`, unless zero, overrides the rate.
  void update(TimePoint now, ByteCount level, ByteCount target, ByteCount fixed);
  void spend(ByteCount bytes) { allowance_ -= static_cast<double>(bytes.value); }
  // Zero if a write may start now.
  Duration wait() const;
  ByteCount per_second() const { return ByteCount(static_cast<uint64_t>(rate_)); }

 private:
  TimePoint updated_;
  double integral_ = 0;  // In bytes a second.
  double rate_ = 0;
  double allowance_ = 0;
};

}  // namespace bcache
