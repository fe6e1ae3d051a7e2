// Joining backings to a cache's volumes, and letting them go. Every refusal comes before the first
// write.
#pragma once

#include "engine/set/volume_catalog.h"

namespace bcache {

struct AttachRequest {
  std::string name;
  std::string label;  // Empty keeps the stored one.
  // Asked now, and again when the backing is let go.
  std::function<BackingIdentity()> identify;
  std::shared_ptr<Backing> backing;
  bool labelled = false;
  bool force_run = false;  // Serve a labelled backing that is dirty without its cache.
};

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
        administration_(administration) {}

  // Refuses what `attach` would refuse, as far as that shows without opening the backing.
  Status precheck(const std::string& name, const BackingIdentity& identity);
  Status precheck_label(const std::string& name, const BackingLabel& label, bool force_run);
  // Binds a backing to the volume of that name, which is made if new. A backing that changed
  // costs a clean volume its cached data, and is refused by a dirty one with ESTALE.
  Result<std::shared_ptr<Volume>> attach(const AttachRequest& request);
  // Lets the backing go, keeping the volume's data. No request may be under way on it.
  Status release(const std::string& name);
  // Has the next `attach` accept whatever backing it is given, keeping the dirty data.
  Status forget_identity(const std::string& name);

  // The part of `release` that a stop needs too. Call it under the administration's gate, and
  // follow it with a checkpoint.
  Status let_go(Volume& volume);

 private:
  Result<std::optional<VolumeId>> former_name(const std::string& name,
                                              const BackingIdentity& identity);
  Result<LabelVerdict> judge(const std::string& name, const BackingLabel& label, bool force_run);

  Recovery& recovery_;
  Store& store_;
  Retirement& retirement_;
  NoteStore& notes_;
  VolumeCatalog& catalog_;
  VolumeRoster& roster_;
  Administration& administration_;
  std::map<std::string, std::function<BackingIdentity()>> identifiers_;  // Under its gate.
};

}  // namespace bcache
