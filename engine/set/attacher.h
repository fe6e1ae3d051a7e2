// Joining backings to a cache's volumes, and letting them go. Every refusal comes before the first
// write. The administration's gate is let go whenever a backing is waited for, so one that hangs
// holds up no other.
#pragma once

#include "engine/set/vetter.h"

namespace bcache {

// Thread-safe.
class Attacher {
 public:
  Attacher(Recovery& recovery, Retirement& retirement, NoteStore& notes, Claims& claims,
           VolumeCatalog& catalog, VolumeRoster& roster, Administration& administration)
      : store_(recovery.store()),
        retirement_(retirement),
        notes_(notes),
        claims_(claims),
        catalog_(catalog),
        roster_(roster),
        administration_(administration),
        vetter_(recovery, notes, claims, catalog, administration.gate) {}

  // Refuses what `attach` would refuse, as far as `request` lets that show.
  Status precheck(const AttachRequest& request);
  // Binds a backing to the volume of that name, which is made if new. ESTALE refuses it: see
  // identity/verdict.h and identity/claims.h.
  //
  // A volume that is being served offline must have no request under way. It goes on with a backing
  // that is as it was cached, stays offline if that is out of reach after all, and else is let go.
  Result<std::shared_ptr<Volume>> attach(const AttachRequest& request);
  // Serves a volume from the cache alone, if `request` names the backing that it knows and nothing
  // on this host speaks against its data. That backing is only asked for its health, and the
  // evidence stays as it is.
  Result<std::shared_ptr<Volume>> attach_offline(const AttachRequest& request);
  // Lets the backing go, keeping the volume's data. No request may be under way on it.
  Status release(const std::string& name);
  // Has the next `attach` accept whatever backing it is given, keeping the dirty data.
  Status forget_identity(const std::string& name);
  // Takes that back, if it still stands.
  Status insist_on_identity(const std::string& name);

 private:
  Result<std::shared_ptr<Volume>> take_in(const AttachRequest& request, VolumeId id,
                                          const std::shared_ptr<Volume>& offline);
  std::shared_ptr<Volume> enrol(const AttachRequest& request, const VolumeRecord& record, Bond bond,
                                bool shows_writes, std::shared_ptr<Volume> volume = nullptr);
  Status let_go(Volume& volume);
  void get_acquainted(const AttachRequest& request, AttachDecision& decision);
  Status make_way(const AttachDecision& decision);
  Status erase_data(const VolumeRecord& volume);
  void retire_unless(const Status& erased);
  Evidence gather_evidence(const AttachDecision& decision);
  Status save(VolumeRecord& record, bool needs_checkpoint);
  Status bind(AttachDecision& decision);

  Store& store_;
  Retirement& retirement_;
  NoteStore& notes_;
  Claims& claims_;
  VolumeCatalog& catalog_;
  VolumeRoster& roster_;
  Administration& administration_;
  Vetter vetter_;  // Under its gate.
};

}  // namespace bcache
