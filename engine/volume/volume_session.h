#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/profile/recorder.h"
#include "engine/store/store.h"

namespace bcache {

// What is remembered of a volume from one attach to the next, until the server exits.
struct VolumeSession {
  explicit VolumeSession(Store& store) : reads(store.profile_memory) {}

  ProfileRecorder reads;
  Counters<VolumeCounter> counters;
  std::atomic<std::optional<Mode>> chosen_mode{};  // Overrides the cache's.
  std::atomic<bool> detached = false;              // Nothing of it is cached until it rejoins.
  std::atomic<TimePoint> last_attached{};
  BackingFlusher::Losses losses;  // A client that reconnects has yet to hear of them.

  // The mode that requests follow now.
  Mode mode(const Store& store) const {
    if (detached) return Mode::kNone;
    const Mode chosen = chosen_mode.load().value_or(store.env.settings.mode.get());
    // New dirty data would have only one copy.
    return chosen == Mode::kWriteback && store.is_degraded() ? Mode::kWritethrough : chosen;
  }
};

}  // namespace bcache
