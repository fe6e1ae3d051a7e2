// Joining backings to a cache's volumes, and letting them go. Every refusal comes before the first
// write. The administration's gate is let go whenever a backing is waited for, so one that hangs
// holds up no other.
#pragma once

#include "engine/epochs/standing.h"
#include "engine/identity/examiner.h"
#include "engine/set/volume_catalog.h"

namespace bcache {

// A backing that is offered to a volume.
struct AttachRequest {
  std::string name;   // Of the volume.
  std::string label;  // The volume's name for people. Empty keeps the stored one.
  BackingIdentity identity;
  std::vector<Place> places;  // None for a disk that no other server can reach.
  StampSource stamps;
  std::shared_ptr<Backing> backing;  // May be null for a precheck.
  BackingKind kind = BackingKind::kPlain;
  std::optional<ByteCount> reserved;  // Of a journaled backing, if the user has said how much.
  std::string host;                   // This one's name, for a journaled backing's header.
  bool force_run = false;    // Serve it even if it is incomplete, and another cache has the rest.
  bool needs_stamp = false;  // It counts as out of reach if a URL that had a stamp gives none.
  Occupy occupy = [](Tenure) { return Status(); };
};

// Refuses a backing that is incomplete, before a new cache is made for it.
Status precheck_for_new_cache(Runtime& runtime, const Settings& settings, NoteStore& notes,
                              const AttachRequest& request);

// Thread-safe.
class Attacher {
 public:
  Attacher(Recovery& recovery, Retirement& retirement, NoteStore& notes, Claims& claims,
           VolumeCatalog& catalog, VolumeRoster& roster, Administration& administration)
      : recovery_(recovery),
        store_(recovery.store()),
        retirement_(retirement),
        notes_(notes),
        claims_(claims),
        catalog_(catalog),
        roster_(roster),
        administration_(administration),
        examiner_(recovery, notes, administration.gate) {}

  // Refuses what `attach` would refuse, as far as `request` lets that show.
  Status precheck(const AttachRequest& request);
  // Binds a backing to the volume of that name, which is made if new. ESTALE refuses it: see
  // identity/verdict.h and identity/claims.h.
  Result<std::shared_ptr<Volume>> attach(const AttachRequest& request);
  // Serves a volume from the cache alone, until `release`, if `request` names the backing that it
  // knows and nothing on this host speaks against its data. The evidence stays as it is, for the
  // `attach` that follows. `outage` is as for AbsentBacking.
  Result<std::shared_ptr<Volume>> attach_offline(AttachRequest request,
                                                 std::function<Duration()> outage);
  // Lets the backing go, keeping the volume's data. No request may be under way on it.
  Status release(const std::string& name);
  // Has the next `attach` accept whatever backing it is given, keeping the dirty data.
  Status forget_identity(const std::string& name);
  // Takes that back, if it still stands.
  Status insist_on_identity(const std::string& name);

 private:
  // What has been found of a backing, and what accepting it will take.
  struct Decision {
    std::optional<VolumeRecord> known;
    VolumeRecord record;                 // That, or a new one.
    Bond bond;                           // Without a backing, it has no link.
    Stamp stamp;                         // From before the content was judged.
    std::optional<VolumeRecord> former;  // A clean volume that cached it under another name.
    ClaimNotes rivals;                   // To be overruled.
    ClaimNotes outdated_claims;          // A journaled backing's header has overridden them.
    bool forced = false;                 // It is incomplete, and another cache has the rest.
    bool was_overruled = false;          // Its own claim.
    bool voids_cache = false;            // It has been used without this one.
    Examination examination;

    bool is_same() const {
      return known && !voids_cache && examination.judgement.verdict == Verdict::kSame;
    }
    bool keeps_clean() const { return is_same() && !examination.judgement.drops_clean(); }
  };

  // Deciding, which writes to no device.
  Result<Decision> decide(const AttachRequest& request, VolumeId id,
                          Counters<VolumeCounter>& counters);
  Result<std::optional<VolumeRecord>> former_name(const AttachRequest& request);
  Status check_other_volumes(const AttachRequest& request, Decision& decision);
  Status open_backing(const AttachRequest& request, Counters<VolumeCounter>& counters,
                      Decision& decision);
  Result<Sighting::Label> weigh_label(const AttachRequest& request, Decision& decision);
  Result<Sighting::Label> weigh_journal(const AttachRequest& request, Decision& decision);
  bool was_drained() const;
  Status weigh_claims(const AttachRequest& request, Decision& decision);

  // Carrying the decision out.
  Result<std::shared_ptr<Volume>> take_in(const AttachRequest& request, VolumeId id);
  std::shared_ptr<Volume> enrol(const AttachRequest& request, const VolumeRecord& record, Bond bond,
                                bool shows_writes);
  void get_acquainted(const AttachRequest& request, Decision& decision);
  Status make_way(const Decision& decision);
  Evidence gather_evidence(const Decision& decision);
  Status save(VolumeRecord& record, bool needs_checkpoint);
  Status bind(Decision& decision);

  Recovery& recovery_;
  Store& store_;
  Retirement& retirement_;
  NoteStore& notes_;
  Claims& claims_;
  VolumeCatalog& catalog_;
  VolumeRoster& roster_;
  Administration& administration_;
  Examiner examiner_;  // Under its gate.
};

}  // namespace bcache
