// All of a cache's volumes by name, attached or not: finding, making and removing them.
#pragma once

#include "engine/set/administration.h"
#include "engine/set/volume_roster.h"
#include "engine/store/recovery.h"

namespace bcache {

// Thread-safe.
class VolumeCatalog {
 public:
  VolumeCatalog(Recovery& recovery, Retirement& retirement, NoteStore& notes, VolumeRoster& roster,
                Administration& administration)
      : recovery_(recovery),
        store_(recovery.store()),
        retirement_(retirement),
        notes_(notes),
        roster_(roster),
        administration_(administration),
        snapshots_(store_) {}

  SnapshotTable& snapshots() { return snapshots_; }

  // Erases a volume that is not attached. Dirty data needs `force`.
  Status remove(const std::string& name, bool force);
  // Overrides the cache's mode for one volume, until exit; empty follows the cache's again.
  Status set_mode(const std::string& name, std::optional<Mode> mode);
  // What operators have chosen for single volumes, for a restart. Detached ones have no mode.
  using Choices = std::map<std::string, std::optional<Mode>>;
  Choices choices();
  void restore(const Choices& choices);
  void clear_statistics();

  std::optional<VolumeRecord> record_of(const std::string& name);
  // Those with a backing that `is_wanted`, by its identity.
  std::vector<std::string> names_where(
      const std::function<bool(const BackingIdentity&)>& is_wanted);
  // Adds whether the host's notes say that its backing has had another owner since.
  void check_owner(VolumeReport& report);
  // Adds what is known of a volume that is not attached, besides its record.
  void describe(VolumeReport& report);
  // What its clients have read since the server started.
  Profile profile_of(const std::string& name);

  // The rest is called under the administration's gate.

  // Whether it is attached, or on its way in or out.
  bool is_in_use(const std::string& name) const;
  // Fails unless the volume exists and is not in use.
  Result<VolumeRecord> idle_record(const std::string& name);
  // Good while the volume is in use.
  VolumeSession& session_of(const std::string& name);
  void forget_session(const std::string& name);
  // If the table is full, removes a volume that has nothing to lose but its clean data.
  Status make_room_for_one();
  Result<VolumeRecord> new_record(const std::string& name, ByteCount size);
  // Makes all of `record` durable but its count of dirty data, which the index keeps.
  Status save(const VolumeRecord& record);
  // Takes a clean volume and its data out of the cache, or else retires that.
  void discard(const VolumeRecord& record);
  Status erase_data(const VolumeRecord& volume);
  Status note_dirty_data_given_up(const VolumeRecord& volume);
  // `make_room` is as for Volume, if collecting garbage is not all that can be done.
  std::shared_ptr<Volume> make_volume(const VolumeRecord& record, Attachment attachment,
                                      std::function<bool()> make_room = {});

 private:
  // Takes a volume without keys out of the table.
  void drop(const VolumeRecord& record);
  Error cannot_drop(const VolumeRecord& volume, const Error& cause) const;
  // Unlike `record_of`, safe while the cache is being activated.
  std::optional<VolumeRecord> stored_record(const std::string& name);
  std::optional<std::string> least_missed();

  Recovery& recovery_;
  Store& store_;
  Retirement& retirement_;
  NoteStore& notes_;
  VolumeRoster& roster_;
  Administration& administration_;

  Mutex mutex_;
  std::map<std::string, VolumeSession> sessions_;
  SnapshotTable snapshots_;
};

// "the volume", or with its name, for messages.
std::string describe_volume(const std::string& name);

// The conflicts among settings that show without a cache.
Status validate_settings(const Settings& settings);

}  // namespace bcache
