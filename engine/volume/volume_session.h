#pragma once

#include "engine/backing/backing_flusher.h"
#include "engine/profile/recorder.h"
#include "engine/store/store.h"

namespace bcache {

// A volume's part in a handover: see handover.h.
enum class Sharing : uint8_t { kNone, kOffering, kVisiting, kArriving };

// What is remembered of a volume from one attach to the next, until the server exits.
struct VolumeSession {
  explicit VolumeSession(Store& store) : reads(store.profile_memory) {}

  ProfileRecorder reads;
  Counters<VolumeCounter> counters;
  std::atomic<std::optional<Mode>> chosen_mode{};  // Overrides the cache's.
  std::atomic<bool> detached = false;              // Nothing of it is cached until it rejoins.
  std::atomic<bool> is_leaving_offline = false;    // Its backing answers, and is being judged.
  std::atomic<Sharing> sharing = Sharing::kNone;
  std::atomic<TimePoint> last_attached{};
  // How often its cached data has been found to be out of date, or another disk accepted.
  const std::shared_ptr<std::atomic<uint64_t>> changes_found =
      std::make_shared<std::atomic<uint64_t>>();
  BackingFlusher::Losses losses;  // A client that reconnects has yet to hear of them.

  // The mode that requests follow now.
  Mode mode(const Store& store) const {
    const Sharing part = sharing;
    if (detached ||
        (part >= Sharing::kVisiting && store.env.runtime.upholds(Rule::kCacheNothingAsVisitor)))
      return Mode::kNone;
    const Mode chosen = chosen_mode.load().value_or(store.env.settings.mode.get());
    // New dirty data would have only one copy, or be missed by the other host.
    const bool writes_through =
        store.is_degraded() ||
        (part != Sharing::kNone && store.env.runtime.upholds(Rule::kDrainBeforeOffer));
    return chosen == Mode::kWriteback && writes_through ? Mode::kWritethrough : chosen;
  }
};

}  // namespace bcache
