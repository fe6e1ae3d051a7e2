// Telling whether a backing is the one that a volume was cached from.
//
// A plain backing has no header, so this weighs what evidence there is: the user's id, the
// parameters that name it, a local file's identity and modification time, its size, and a sample of
// clean extents read again. A backing that has changed costs a clean volume its cached data. A
// dirty volume refuses it, since writing back would corrupt it.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/store/recovery.h"

namespace bcache {

// One thread at a time.
class Binding {
 public:
  Binding(Recovery& recovery, NoteStore& notes)
      : recovery_(recovery), store_(recovery.store()), notes_(notes) {}

  // Writes nothing to any device. Returns why the clean data must go, if it must, and fails with
  // ESTALE to refuse. Without `link`, it goes by what shows without opening the backing.
  Result<std::optional<std::string>> judge(const VolumeRecord& record,
                                           const BackingIdentity& identity, BackingLink* link,
                                           bool label_differs = false);
  // Makes the volume this backing's, durably. `record` may be new.
  Status bind(VolumeRecord record, const BackingIdentity& identity, BackingLink& link,
              bool drops_clean);

 private:
  std::string resize_note(const VolumeRecord& record) const;
  std::optional<std::string> compare_names(const VolumeRecord& record, const BackingIdentity& now);
  Status check_dirty_data_fits(const VolumeRecord& record, ByteCount size);
  Result<std::optional<std::string>> compare_sample(const VolumeRecord& record, BackingLink& link);
  Status mend_last_sector(const VolumeRecord& record, BackingLink& link);

  Recovery& recovery_;
  Store& store_;
  NoteStore& notes_;
};

}  // namespace bcache
