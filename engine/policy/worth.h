// What cached data is worth: the requests to the backing that it is likely to save.
//
// A bucket's worth is the sum over its data, and halves each time about a quarter of the cache has
// been filled anew. So it can be kept as an age, which grows by itself and which hits bring down.
// The oldest bucket goes first. docs/policy.md has the whole picture.
#pragma once

#include "engine/base/units.h"

namespace bcache {

// The reasons to keep data, from the weakest up.
enum class Merit {
  kGuessed,   // Nobody has asked for it.
  kAskedFor,  // Once.
  kReturned,  // It was evicted, and has been asked for again.
  kHot,       // It was read again while it was cached.
  kStaysHot,  // Hot, in a bucket that is spared.
  kWarmed,    // An operator wants it cached, even in the place of hot data.
};

// Of `amount` that clients ask for in requests of `request`.
double worth_of(Merit merit, Sector amount, Sector request);
// How much it ages all other data to store some.
class Ageing {
 public:
  Sector by_storing(Merit merit, Sector amount, Sector request);
  void note_hot(Sector turned_hot, Sector capacity);

 private:
  Sector proof_;  // Hits that have not yet been set against data that came back.
};

// Turns a bucket's worth into an age in ticks.
struct WorthScale {
  Sector bucket;
  double half_life = 1;  // In ticks.

  static WorthScale of(Sector bucket, uint64_t ticks_per_cacheful);
  // The age of a bucket that has just been opened.
  uint32_t worthless() const;
  // The age of a bucket that was `age` old before it gained `worth`.
  double after_gaining(uint32_t age, double worth) const;
  // The age of a bucket of which only `live` is left.
  double discounted(uint32_t age, Sector live) const;
};

// Copying hot data out of a bucket wears the SSD, so it is limited to a share of what comes in.
class CarryAllowance {
 public:
  void earn(Sector admitted, Sector capacity);
  // False if it cannot be afforded.
  bool spend(Sector carried);
  // Whether a bucket that is due to go had better stay whole than have its `hot` part carried.
  bool spares(Sector hot, Sector bucket, Sector capacity) const;

 private:
  Sector earned_;  // Admitted data that has not yet paid for any.
};

}  // namespace bcache
