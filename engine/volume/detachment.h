// Taking a volume out of the cache while its clients go on, and putting it back.
#pragma once

#include "engine/volume/upkeep.h"

namespace bcache {

// Thread-safe.
class Detachment {
 public:
  // `writes` is what clients' writes hold. `administration` keeps pins from changing meanwhile.
  Detachment(Store& store, const VolumeRecord& record, VolumeSession& session,
             const BackingLink& link, Upkeep& upkeep, ChangeMonitor& monitor, OwnerMarks& marks,
             RangeLocks& writes, Gate& administration)
      : store_(store),
        id_(record.id),
        thin_(record.thin),
        session_(session),
        link_(link),
        upkeep_(upkeep),
        monitor_(monitor),
        marks_(marks),
        writes_(writes),
        administration_(administration) {}

  // Drains, forgets the volume's data, and passes requests through from then on.
  Status detach(const Progress& progress = {});
  // Undoes `detach`, with nothing cached.
  Status rejoin();

 private:
  Status forget(const Progress& progress);

  Store& store_;
  const VolumeId id_;
  const bool thin_;
  VolumeSession& session_;
  const BackingLink& link_;
  Upkeep& upkeep_;
  ChangeMonitor& monitor_;
  OwnerMarks& marks_;
  RangeLocks& writes_;
  Gate& administration_;
  std::optional<VolumeRecord> detached_record_;  // Under that; taken out of the table.
};

}  // namespace bcache
