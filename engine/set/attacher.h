// Joining backings to a cache's volumes, and letting them go. An attach takes four steps:
//
//   observe   lock the backing, and read what it and the host say     observer.h
//   decide    refuse it, or settle what becomes of the cached data    identity/decide.h
//   commit    drop that data, and make the volume this backing's, durably
//   start     hand the backing to the volume
//
// Every refusal comes before the first write. The administration's gate is let go whenever a
// backing is waited for, so one that hangs holds up no other.
#pragma once

#include "engine/set/parked_volumes.h"

namespace bcache {

// Thread-safe.
class Attacher {
 public:
  Attacher(Recovery& recovery, Retirement& retirement, NoteStore& notes, VolumeCatalog& catalog,
           VolumeRoster& roster, Administration& administration)
      : recovery_(recovery),
        store_(recovery.store()),
        retirement_(retirement),
        notes_(notes),
        catalog_(catalog),
        roster_(roster),
        administration_(administration),
        parked_(store_, catalog) {}

  // Refuses what `attach` would refuse, as far as `request` lets that show.
  Status precheck(const AttachRequest& request);
  // Binds a backing to the volume of that name, which is made if new. ESTALE refuses it.
  //
  // A volume that is being served offline must have no request under way. It goes on with a backing
  // that is as it was cached, stays offline if that is out of reach after all, and else is let go.
  Result<std::shared_ptr<Volume>> attach(const AttachRequest& request);
  // Serves a volume from the cache alone, if `request` names the backing that it knows and
  // something vouches for its data. That backing is only asked for its health, and the evidence
  // stays as it is.
  Result<std::shared_ptr<Volume>> attach_offline(const AttachRequest& request);
  // Lets the backing go, keeping the volume's data. No request may be under way on it.
  Status release(const std::string& name, bool keeps_offer = false);
  // Whether the next `attach` accepts whatever backing it is given, keeping the dirty data.
  Status accept_any_backing(const std::string& name, bool accepts = true);

 private:
  struct Case {
    Claimant claimant;
    Observation seen;
    Decision decision;
    Attachment attachment;
    std::optional<VolumeRecord> former;  // A clean volume that cached it under another name.
  };

  Status observe(const AttachRequest& request, VolumeId id, Counters<VolumeCounter>& counters,
                 Case& found);
  Result<Case> examine(const AttachRequest& request, VolumeId id,
                       Counters<VolumeCounter>& counters);
  Result<Case> examine_offline(AttachRequest request, Counters<VolumeCounter>& counters);
  Status check_other_volumes(const AttachRequest& request, Case& found);
  void note_successor(const VolumeRecord& volume, const std::vector<Place>& places,
                      OwnerRecord successor);
  Result<std::shared_ptr<Volume>> take_in(const AttachRequest& request, VolumeId id,
                                          const std::shared_ptr<Volume>& offline);
  Result<VolumeRecord> draw_up_record(const AttachRequest& request, Case& found);
  Status make_way(const AttachRequest& request, const Case& found);
  Status commit(const AttachRequest& request, Case& found, VolumeRecord& record);
  Status drop_clean_data(const AttachRequest& request, Case& found);
  Status save(VolumeRecord& record, bool needs_checkpoint);
  Status displace_owners(const AttachRequest& request, const Case& found,
                         const VolumeRecord& record);
  std::shared_ptr<Volume> start(const AttachRequest& request, const VolumeRecord& record,
                                Attachment attachment, std::shared_ptr<Volume> volume);
  Status let_go(Volume& volume, bool keeps_offer = false);
  void notice(const std::string& message) { store_.env.runtime.log(Severity::kNotice, message); }

  Recovery& recovery_;
  Store& store_;
  Retirement& retirement_;
  NoteStore& notes_;
  VolumeCatalog& catalog_;
  VolumeRoster& roster_;
  Administration& administration_;
  ParkedVolumes parked_;
};

}  // namespace bcache
