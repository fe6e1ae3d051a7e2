// Gathering what there is to know of a backing that is offered to a volume, and judging it.
#pragma once

#include "engine/backing/backing_link.h"
#include "engine/identity/verdict.h"
#include "engine/store/recovery.h"

namespace bcache {

struct Examination {
  Judgement judgement;
  // Of the same backing, as they were found. Empty if it needs a new survey.
  std::vector<Witness> witnesses;
};

// Writes nothing to any device.
class Examiner {
 public:
  // Callers hold `gate`, which is let go while the backing is read.
  Examiner(Recovery& recovery, NoteStore& notes, Gate& gate)
      : recovery_(recovery), store_(recovery.store()), notes_(notes), gate_(gate) {}

  // Fails with ESTALE to refuse the backing, and otherwise if it cannot be read. Without `link` it
  // goes by `now` alone.
  Result<Examination> examine(const VolumeRecord& record, Sighting now, BackingLink* link);
  // Once the volume has accepted a backing. `record` is as it was examined.
  void close_case(const VolumeRecord& record);

 private:
  std::string shrink_note(const VolumeRecord& record) const;
  std::optional<ByteCount> size_when_refused(const VolumeRecord& record);
  Status check_dirty_data_fits(const VolumeRecord& record, ByteCount size);
  Result<std::vector<Witness>> read_content(const VolumeRecord& record, Sighting& now,
                                            BackingLink& link, std::optional<ByteCount> shrunk_to);

  Recovery& recovery_;
  Store& store_;
  NoteStore& notes_;
  Gate& gate_;
};

}  // namespace bcache
