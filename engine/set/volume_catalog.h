// All of a cache's volumes by name, attached or not: finding, making and removing them.
#pragma once

#include "engine/set/administration.h"
#include "engine/set/volume_roster.h"
#include "engine/store/recovery.h"

namespace bcache {

// Thread-safe.
class VolumeCatalog {
 public:
  VolumeCatalog(Recovery& recovery, Retirement& retirement, Claims& claims, VolumeRoster& roster,
                Administration& administration)
      : recovery_(recovery),
        store_(recovery.store()),
        retirement_(retirement),
        claims_(claims),
        roster_(roster),
        administration_(administration) {}

  // Erases a volume that is not attached. Dirty data needs `force`.
  Status remove(const std::string& name, bool force);
  // Overrides the cache's mode for one volume, until exit; empty follows the cache's again.
  Status set_mode(const std::string& name, std::optional<Mode> mode);
  void clear_statistics();

  std::optional<VolumeRecord> record_of(const std::string& name);
  // Fails unless the volume exists and is not attached.
  Result<VolumeRecord> idle_record(const std::string& name);
  VolumeSession& session_of(const std::string& name);

  // The rest is called under the administration's gate.
  Result<VolumeRecord> new_record(const std::string& name, ByteCount size);
  // Makes all of `record` durable but its count of dirty data, which the index keeps.
  Status save(const VolumeRecord& record);
  Status erase_data(VolumeId volume);
  Status note_dirty_data_given_up();
  // `make_room` is as in SetServices.
  std::shared_ptr<Volume> make_volume(const VolumeRecord& record, Bond bond,
                                      std::function<bool()> make_room = {});

 private:
  Recovery& recovery_;
  Store& store_;
  Retirement& retirement_;
  Claims& claims_;
  VolumeRoster& roster_;
  Administration& administration_;

  Mutex mutex_;
  std::map<std::string, VolumeSession> sessions_;
};

// "the volume", or with its name, for messages.
std::string describe_volume(const std::string& name);

// The conflicts among settings that show without a cache.
Status validate_settings(const Settings& settings);

}  // namespace bcache
