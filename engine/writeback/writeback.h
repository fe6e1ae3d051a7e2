// Getting a volume's dirty data to its backing. Sweeper does that in order of offset, and
// EpochSender, for a journaled backing, in order of time.
#pragma once

#include "engine/base/progress.h"
#include "engine/policy/write_window.h"
#include "engine/writeback/pacer.h"
#include "engine/writeback/rescue.h"

namespace bcache {

// Thread-safe.
class Writeback {
 public:
  // What it works with.
  struct Means {
    Environment& env;
    ExtentMap& map;
    BackingLink& link;
    BackingFlusher& flusher;
    RunWriter& writer;
    Counters<VolumeCounter>& counters;
    std::function<DirtyState()> measure;  // Takes the metadata lock.
    // Asks for one more thread to call `step`, and returns whether there are any.
    std::function<bool()> wake;
  };
  struct Figures {
    ByteCount rate;
    ByteCount throughput;
    std::string error;
  };

  virtual ~Writeback() = default;

  // For any number of threads at once.
  virtual Duration step() = 0;
  // Returns when all that was dirty at the call is on the backing and flushed.
  virtual Status drain(const Progress& progress) = 0;
  // Writes out what a failed cache has dirty in `ranges`.
  virtual Rescued rescue(const RangeSet& ranges) = 0;
  virtual Figures figures() = 0;
};

// How long a thread rests that has found others doing all there is to do.
inline constexpr Duration kOthersAtWork = std::chrono::milliseconds(50);
inline constexpr Duration kLongestBackOff = std::chrono::milliseconds(3200);
// A drain gives up after this long with nothing but failures.
inline constexpr Duration kDrainPatience = std::chrono::seconds(3);

Duration back_off(uint32_t failures);
// The most requests that may be in flight. How many are follows from how long they take.
uint32_t most_writes_at_once(const Settings& settings, const BackingLink& link);
// How many of those may be in flight now.
uint32_t writes_allowed(const Settings& settings, const BackingLink& link,
                        const WriteWindow& window, const Pace& pace, uint32_t most);

}  // namespace bcache
