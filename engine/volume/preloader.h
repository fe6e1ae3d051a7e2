// What bcache-warm asks of a volume, in the background: first a profile, and then all the rest.
#pragma once

#include "engine/volume/copier.h"
#include "engine/volume/profile_load.h"

namespace bcache {

struct PreloadOrder {
  std::shared_ptr<const Profile> profile;  // May be null.
  bool fills = false;

  bool empty() const { return !profile && !fills; }
};

// Thread-safe.
class Preloader {
 public:
  // `wake` asks for one more thread to call `step`.
  Preloader(Store& store, const VolumeRecord& record, const VolumeSession& session,
            BackingLink& link, Filler& filler, ChangeMonitor& monitor, std::function<void()> wake);

  // Forgets the order, and loads `dropped` after the next one's profile. No step may be under way.
  void reset(Profile dropped);
  // Returns at once. Before it is called again, `reset` must be.
  void begin(const PreloadOrder& order);
  Duration step();
  // Fills in what `report` says of it.
  void describe(VolumeReport& report) const;

 private:
  Duration load_some(Lock& lock);

  Store& store_;
  const std::string title_;
  const VolumeSession& session_;
  BackingLink& link_;
  Filler& filler_;
  ChangeMonitor& monitor_;
  const std::function<void()> wake_;

  Profile dropped_;

  mutable Mutex mutex_;
  std::shared_ptr<const Profile> profile_;  // Until it has been loaded.
  bool is_asked_for_ = false;
  std::unique_ptr<ProfileLoad> load_;
  uint32_t loading_ = 0;  // Threads.
  std::unique_ptr<Copier> copier_;
};

}  // namespace bcache
