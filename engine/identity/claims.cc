#include "engine/identity/claims.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

constexpr const char* kClaimKind = "incomplete";

std::string void_note(const Uuid& cache, RunId run, VolumeId volume) {
  return note_name(cache, run, fmt::format("{}.void", volume.value));
}

// Notes that this user may not read are not this user's. The server says so when it starts.
bool is_out_of_bounds(const Error& error) { return error.code == EACCES || error.code == EPERM; }

Result<ClaimNotes> decode_claims(const Result<NoteStore::Notes>& listed) {
  if (!listed && is_out_of_bounds(listed.error())) return ClaimNotes();
  if (!listed) return listed.error().during("cannot tell whether the backing is complete");
  ClaimNotes claims;
  for (const auto& [name, content] : *listed) {
    // One that makes no sense still claims its place, for a cache that nobody has.
    const Result<ClaimNote> claim = ClaimNote::decode(content);
    claims[name] = claim ? *claim : ClaimNote();
  }
  return claims;
}

}  // namespace

Result<ClaimNotes> find_claims(NoteStore& notes, const std::vector<Place>& places) {
  return decode_claims(notes_on(notes, kClaimKind, places));
}

std::string describe_claimant(const ClaimNote& claim) {
  std::string paths;
  for (const std::string& path : claim.paths)
    paths += (paths.empty() ? "" : " and ") + printable(path);
  return fmt::format("{} (UUID {})", paths, claim.cache.to_string());
}

Status refuse_claimed(const ClaimNotes& claims) {
  if (claims.empty()) return {};
  return Error{
      ESTALE,
      fmt::format("the backing is incomplete: this host left its newest data in the cache {}, "
                  "and that data is not in the cache that was given. Start with that cache (is its "
                  "filesystem mounted?) and drain it. If it is gone for good, "
                  "bcache-force-run=true serves the backing as it is, and voids the dirty data",
                  describe_claimant(claims.begin()->second))};
}

ClaimNotes take_out_journaled(ClaimNotes& claims) {
  ClaimNotes journaled = claims;
  const auto is_journaled = [](const auto& named) { return named.second.is_journaled; };
  std::erase_if(claims, is_journaled);
  std::erase_if(journaled, std::not_fn(is_journaled));
  return journaled;
}

Status withdraw_claims(NoteStore& notes, const std::function<bool(const ClaimNote&)>& which) {
  const Result<ClaimNotes> claims = decode_claims(notes.list(kClaimKind));
  TRY(claims);
  for (const auto& [name, claim] : *claims) {
    if (which(claim)) TRY(notes.remove(name));
  }
  return {};
}

std::optional<VolumeRecord> Claims::record_of(VolumeId volume) {
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, volume);
  return record != nullptr ? std::optional(*record) : std::nullopt;
}

bool Claims::is_own(const ClaimNote& claim, const VolumeRecord& volume) const {
  return claim.cache == recovery_.assembly().superblock.uuid && claim.volume == volume.id &&
         std::ranges::find(volume.runs, claim.run) != volume.runs.end();
}

bool Claims::is_spent(const ClaimNote& claim) {
  const Superblock& last = recovery_.assembly().superblock;
  const std::optional<VolumeRecord> volume = record_of(claim.volume);
  // A cache that starts empty has written its dirty data out, but forgotten its volumes.
  if (!volume) return claim.cache == last.uuid && claim.run == last.run;
  const bool was_rescued =
      !recovery_.is_active() && !recovery_.believed_dirty().overlaps(volume->id.span());
  return is_own(claim, *volume) && (!volume->dirty || was_rescued);
}

Result<ClaimNotes> Claims::rivals(const std::vector<Place>& places, const VolumeRecord* volume) {
  Result<ClaimNotes> claims = find_claims(notes_, places);
  TRY(claims);
  std::erase_if(*claims, [&](const auto& named) {
    return (volume != nullptr && is_own(named.second, *volume)) || is_spent(named.second);
  });
  return claims;
}

Status Claims::overrule(const ClaimNotes& rivals) {
  for (const auto& [name, claim] : rivals) {
    const Status noted = notes_.put(void_note(claim.cache, claim.run, claim.volume), {});
    if (!noted) return noted.error().during("cannot void the old cache's dirty data");
  }
  return {};
}

Status Claims::remove(const ClaimNotes& rivals) {
  for (const auto& [name, claim] : rivals) TRY(notes_.remove(name));
  return {};
}

Result<Claims::Overruled> Claims::was_overruled(const VolumeRecord& volume) {
  const Uuid& cache = recovery_.assembly().superblock.uuid;
  const Result<NoteStore::Notes> notes = notes_.list(cache.to_string());
  if (!notes && is_out_of_bounds(notes.error())) return Overruled::kNot;
  if (!notes)
    return notes.error().during("cannot tell whether the backing was served without this cache");
  const auto is_void = [&](RunId run) { return notes->contains(void_note(cache, run, volume.id)); };
  if (std::ranges::none_of(volume.runs, is_void)) return Overruled::kNot;
  return is_void(volume.runs.back()) ? Overruled::kInLastRun : Overruled::kEarlier;
}

void Claims::forget_overruling(const VolumeRecord& volume) {
  // If this fails, the notes name runs that the volume no longer has.
  for (const RunId run : volume.runs)
    notes_.remove(void_note(recovery_.assembly().superblock.uuid, run, volume.id)).ignore();
}

std::string Claims::deposed_note(const VolumeRecord& volume) const {
  return volume_note_name(recovery_.assembly().superblock.uuid, volume, "deposed");
}

void Claims::note_deposed(const VolumeRecord& volume) {
  // Without the note, the host knows no less than one that has never seen the new owner.
  notes_.put(deposed_note(volume), {}).ignore();
}

bool Claims::is_deposed(const VolumeRecord& volume) {
  if (!volume.epochs) return false;
  const auto note = notes_.get(deposed_note(volume));
  return note && *note;
}

void Claims::forget_deposition(const VolumeRecord& volume) {
  if (is_deposed(volume)) notes_.remove(deposed_note(volume)).ignore();
}

void Claims::forget_notes_of(const VolumeRecord& volume) {
  for (const RunId run : volume.runs) {
    const Result<NoteStore::Notes> notes = notes_.list(
        note_name(recovery_.assembly().superblock.uuid, run, fmt::format("{}.", volume.id.value)));
    // Any that stay name runs which no volume has.
    for (const auto& [name, content] : notes ? *notes : NoteStore::Notes())
      notes_.remove(name).ignore();
  }
}

Status Claims::stake(VolumeId volume, const std::vector<Place>& places) {
  const Superblock superblock = store_.superblocks.get();
  ClaimNote claim{superblock.uuid, superblock.run, volume};
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (store_.devices.present(device))
      claim.paths.push_back(store_.devices.device(device)->name());
  }
  const std::optional<VolumeRecord> record = record_of(volume);
  claim.is_journaled = record && record->epochs;
  for (const Place place : places) TRY(notes_.put(place.note_name(kClaimKind), claim.encode()));
  if (!record) return {};
  return withdraw_claims(notes_, [&](const ClaimNote& other) {
    return is_own(other, *record) && other.run != superblock.run;
  });
}

Status Claims::withdraw(const VolumeRecord& volume) {
  return withdraw_claims(notes_, [&](const ClaimNote& claim) { return is_own(claim, volume); });
}

void Claims::withdraw_spent() {
  const Status withdrawn =
      withdraw_claims(notes_, [this](const ClaimNote& claim) { return is_spent(claim); });
  if (withdrawn) return;
  store_.env.runtime.log(
      Severity::kError,
      withdrawn.error().during("cannot note that a backing is complete again").message);
}

}  // namespace bcache
