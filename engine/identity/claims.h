// The host's notes of the backings that its caches have left incomplete.
//
// A plain backing cannot say that it lacks dirty data, and a cache that is not mounted says nothing
// at all. So a *claim* is noted before data turns dirty, and withdrawn when the backing is complete
// again. A claimed backing is refused by every other cache, and by copies of the one that claims
// it. Overruling a claim leaves a note in its place, which voids the old cache's dirty data.
#pragma once

#include "engine/format/notes.h"
#include "engine/identity/place.h"
#include "engine/store/recovery.h"

namespace bcache {

// What a note of a deposition stands for. The header of an older copy looks like another owner's.
inline constexpr const char* kSeenDeposed =
    "the backing was last seen with another owner, or restored from a backup";

// By their notes' names.
using ClaimNotes = std::map<std::string, ClaimNote>;

// Those on any of `places`.
Result<ClaimNotes> find_claims(NoteStore& notes, const std::vector<Place>& places);
// Its cache's paths and UUID, for messages.
std::string describe_claimant(const ClaimNote& claim);
// Refuses the backing if there are any, with the ways out.
Status refuse_claimed(const ClaimNotes& claims);
// Moves out those that a journaled backing's header overrides: it may have been taken over on
// another host since.
ClaimNotes take_out_journaled(ClaimNotes& claims);
// For when dirty data is given up on request.
Status withdraw_claims(NoteStore& notes, const std::function<bool(const ClaimNote&)>& which);

// One cache's view of the claims. Thread-safe, if one thread at a time acts for each volume.
class Claims {
 public:
  Claims(Recovery& recovery, NoteStore& notes)
      : recovery_(recovery), store_(recovery.store()), notes_(notes) {}

  // Those on `places` that are neither `volume`'s own nor spent. `volume` may be null.
  Result<ClaimNotes> rivals(const std::vector<Place>& places, const VolumeRecord* volume);
  // Before their backing is served: has their caches' dirty data count as void.
  Status overrule(const ClaimNotes& rivals);
  // Once the cache that serves it has durably noted that it does.
  Status remove(const ClaimNotes& rivals);

  enum class Overruled {
    kNot,
    kInLastRun,
    kEarlier,  // And it has been served since, so its dirty data may be newer than that.
  };
  Result<Overruled> was_overruled(const VolumeRecord& volume);
  // Once the volume no longer has those runs.
  void forget_overruling(const VolumeRecord& volume);

  // A journaled backing has been seen with another owner. That voids nothing, since its header has
  // the last word, but holds for as long as the header is out of reach.
  void note_deposed(const VolumeRecord& volume);
  bool is_deposed(const VolumeRecord& volume);
  void forget_deposition(const VolumeRecord& volume);

  // Once the volume is gone: these, and any other note in its name.
  void forget_notes_of(const VolumeRecord& volume);

  // In the name of this run. The volume's claims on other places are withdrawn.
  Status stake(VolumeId volume, const std::vector<Place>& places);
  // `volume` is as it was while it claimed.
  Status withdraw(const VolumeRecord& volume);
  // Withdraws this cache's claims for volumes without dirty data, which a crash has left behind.
  // No volume may be attached.
  void withdraw_spent();

 private:
  std::optional<VolumeRecord> record_of(VolumeId volume);
  bool is_own(const ClaimNote& claim, const VolumeRecord& volume) const;
  bool is_spent(const ClaimNote& claim);
  std::string deposed_note(const VolumeRecord& volume) const;

  Recovery& recovery_;
  Store& store_;
  NoteStore& notes_;
};

}  // namespace bcache
