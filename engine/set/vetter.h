// Whether a backing may be attached to a volume, and what accepting it will take. This writes to no
// device: attacher.h carries the decision out.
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
  bool force_run = false;      // Serve it even if it is incomplete, and another cache has the rest.
  bool is_read_only = false;   // The server takes no writes.
  bool needs_stamp = false;    // It counts as out of reach if a URL that had a stamp gives none.
  bool may_be_offline = true;  // Else a backing that cannot be opened is a mistake, not an outage.
  Occupy occupy = [](Occupation) { return Status(); };
  Occupy check_unoccupied = occupy;  // The same answer, but takes nothing.

  // Whether the backing says itself who has it: by a label, or by its journal's header.
  bool has_header() const { return kind != BackingKind::kPlain; }
};

// What has been found of a backing, and what accepting it will take.
struct AttachDecision {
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
  bool drops_clean() const { return known && !keeps_clean(); }
};

// Refuses a backing that is incomplete, before a new cache is made for it.
Status precheck_for_new_cache(Runtime& runtime, const Settings& settings, NoteStore& notes,
                              const AttachRequest& request);

// The caller holds `gate`, which is let go whenever a backing is waited for.
class Vetter {
 public:
  Vetter(Recovery& recovery, NoteStore& notes, Claims& claims, VolumeCatalog& catalog, Gate& gate)
      : recovery_(recovery),
        store_(recovery.store()),
        notes_(notes),
        claims_(claims),
        catalog_(catalog),
        gate_(gate),
        examiner_(recovery, notes, gate) {}

  // Fails with the reason to refuse the backing. `id` is for a volume that is new.
  Result<AttachDecision> decide(const AttachRequest& request, VolumeId id,
                                Counters<VolumeCounter>& counters);
  // Refuses a disk that another volume has. To be asked again once the gate has been let go.
  Status check_other_volumes(const AttachRequest& request, AttachDecision& decision);
  // Refuses to serve `record` without its backing, unless `request` names that backing and nothing
  // on this host speaks against the cached data.
  Status vet_absent(AttachRequest request, const VolumeRecord& record,
                    Counters<VolumeCounter>& counters);
  // Forgets what was noted of earlier refusals, once the volume is bound.
  void close_case(const VolumeRecord& record) { examiner_.close_case(record); }

 private:
  Result<std::optional<VolumeRecord>> former_name(const AttachRequest& request);
  Status open_backing(const AttachRequest& request, Counters<VolumeCounter>& counters,
                      AttachDecision& decision);
  Result<Sighting::Label> weigh_label(const AttachRequest& request, AttachDecision& decision);
  Result<Sighting::Label> weigh_journal(const AttachRequest& request, AttachDecision& decision);
  Status weigh_claims(const AttachRequest& request, AttachDecision& decision);
  bool was_drained() const;

  Recovery& recovery_;
  Store& store_;
  NoteStore& notes_;
  Claims& claims_;
  VolumeCatalog& catalog_;
  Gate& gate_;
  Examiner examiner_;
};

}  // namespace bcache
