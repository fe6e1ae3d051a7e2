#include "engine/set/vetter.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/identity/writers.h"

namespace bcache {
namespace {

// Not even `attach --force` gets past this: the dirty data would land beside its place.
Status check_same_kind(const std::optional<VolumeRecord>& record, BackingKind kind) {
  if (!record || !record->dirty || record->kind() == kind) return {};
  return Error{ESTALE, fmt::format("{0} has dirty data for a {1} backing: give bcache-backing={1}",
                                   describe_volume(record->name), name_of(record->kind()))};
}

bool is_same_medium(const BackingIdentity& stored, const BackingIdentity& now) {
  if (!stored.format1) return stored.medium != 0 && stored.medium == now.medium;
  const std::optional<Format1File>& one = stored.format1->file;
  const std::optional<Format1File> other = now.format1 ? now.format1->file : std::nullopt;
  if (!one || !other || one->inode != other->inode || one->birth_ns != other->birth_ns)
    return false;
  // An inode's number alone recurs in other filesystems.
  return one->birth_ns != 0 || stored.format1->name_digest == now.format1->name_digest;
}

// For a backing that is out of reach, so that its names are all that can speak for it.
Status check_known_by_name(const VolumeRecord& record, const AttachRequest& request) {
  const std::optional<Format1Identity>& format1 = record.identity.format1;
  const Judgement judgement =
      record.kind() != request.kind || (format1 && format1->name_digest == 0)
          ? Judgement{Verdict::kCannotTell, "its label cannot be compared"}
          : judge(record, {.identity = request.identity});
  if (!judgement.drops_clean()) return {};
  return Error{ESTALE,
               fmt::format("this may not be the backing that was cached ({})", judgement.reason)};
}

}  // namespace

Status precheck_for_new_cache(Runtime& runtime, const Settings& settings, NoteStore& notes,
                              const AttachRequest& request) {
  if (request.has_header() && !request.backing) return {};
  if (request.kind == BackingKind::kLabelled) {
    const auto labelled = LabelledBacking::open(request.backing, {});
    TRY(labelled);
    return judge_label((*labelled)->as_found(), {.force_run = request.force_run}).status();
  }
  bool was_journaled = false;
  if (request.kind == BackingKind::kJournaled) {
    Counters<VolumeCounter> uncounted;
    const auto journaled =
        JournaledBacking::open(runtime, settings, request.backing, uncounted, {request.reserved});
    TRY(journaled);
    TRY(find_standing(runtime, **journaled, {.force_run = request.force_run}));
    was_journaled = (*journaled)->as_found().has_value();
  }
  if (request.force_run) return {};
  Result<ClaimNotes> claims = find_claims(notes, request.places);
  TRY(claims);
  if (was_journaled) take_out_journaled(*claims);
  return refuse_claimed(*claims);
}

// The clean volume that cached this file before it was renamed, if any. A dirty one refuses.
Result<std::optional<VolumeRecord>> Vetter::former_name(const AttachRequest& request) {
  std::optional<std::string> other;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (volume.name != request.name && is_same_medium(volume.identity, request.identity))
      other = volume.name;
  });
  const std::optional<VolumeRecord> record = other ? catalog_.record_of(*other) : std::nullopt;
  if (!record || (!record->dirty && !catalog_.is_in_use(record->name))) return record;
  return Error{
      EEXIST,
      fmt::format("this file is {} {}. Serve it that way and detach it first",
                  record->dirty ? "incomplete: its dirty data is cached" : "in use",
                  other->empty() ? "under bcache-exports=single"
                                 : fmt::format("as export \"{}\"", printable_name(*other)))};
}

Status Vetter::check_other_volumes(const AttachRequest& request, AttachDecision& decision) {
  Result<std::optional<VolumeRecord>> former = former_name(request);
  TRY(former);
  decision.former = std::move(*former);
  const Uuid uuid = decision.bond.backing_uuid();
  if (uuid.is_null()) return {};

  std::optional<std::string> other_name;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (volume.backing_uuid == uuid && volume.name != request.name) other_name = volume.name;
  });
  if (other_name) {
    return Error{EEXIST, fmt::format("by its {}, this disk is cached already, as export \"{}\": "
                                     "use that name, or detach it",
                                     decision.bond.label ? "label" : "journal",
                                     printable_name(*other_name))};
  }
  return {};
}

Status Vetter::open_backing(const AttachRequest& request, Counters<VolumeCounter>& counters,
                            AttachDecision& decision) {
  Bond& bond = decision.bond;
  const Uuid& cache = recovery_.assembly().superblock.uuid;
  std::shared_ptr<Backing> backing = request.backing;
  if (request.kind == BackingKind::kLabelled) {
    const Ungated meanwhile(gate_);
    auto opened = LabelledBacking::open(request.backing, cache);
    TRY(opened);
    backing = bond.label = std::move(*opened);
  } else if (request.kind == BackingKind::kJournaled) {
    const Ungated meanwhile(gate_);
    auto opened = JournaledBacking::open(store_.env.runtime, store_.env.settings, request.backing,
                                         counters, {request.reserved, cache, request.host});
    TRY(opened);
    backing = bond.journaled = std::move(*opened);
  }
  if (backing->info().size > to_bytes(VolumeId::kLongest))
    return Error{EFBIG, "the backing is too large to cache"};
  if (!decision.known) decision.record.size = backing->info().size;
  bond.link = std::make_unique<BackingLink>(store_.env.runtime, store_.env.settings, backing,
                                            decision.record.id, counters);
  return {};
}

// Whether a backing that names this cache, which does not know it, has had all its data from it.
bool Vetter::was_drained() const {
  const Superblock superblock = store_.superblocks.get();
  return superblock.emptied && !superblock.gave_up_dirty && !recovery_.gives_up_dirty();
}

Result<Sighting::Label> Vetter::weigh_label(const AttachRequest& request,
                                            AttachDecision& decision) {
  const BackingLabel& label = decision.bond.label->as_found();
  const VolumeRecord* known = decision.known ? &*decision.known : nullptr;
  const Result<LabelVerdict> verdict = judge_label(
      label, {recovery_.assembly().superblock.uuid, known, was_drained(), request.force_run});
  TRY(verdict);
  decision.forced = *verdict == LabelVerdict::kForced;
  decision.voids_cache = known != nullptr && known->backing_uuid == label.uuid() &&
                         (decision.forced || *verdict == LabelVerdict::kMovedOn);
  return *verdict == LabelVerdict::kOurs ? Sighting::Label::kOurs : Sighting::Label::kOther;
}

Result<Sighting::Label> Vetter::weigh_journal(const AttachRequest& request,
                                              AttachDecision& decision) {
  Runtime& runtime = store_.env.runtime;
  JournaledBacking& backing = *decision.bond.journaled;
  const VolumeRecord* known = decision.known ? &*decision.known : nullptr;
  // The tenure that would tell has been lost with the rest.
  const bool may_be_older_copy = !recovery_.lost().empty();
  const Claimant claimant{recovery_.assembly().superblock.uuid,
                          known,
                          was_drained() && !may_be_older_copy,
                          request.force_run,
                          request.is_read_only,
                          store_.devices.subject(request.name)};
  const Result<Standing> standing = [&] {
    const Ungated meanwhile(gate_);
    return find_standing(runtime, backing, claimant);
  }();
  const std::optional<JournalHeader>& header = backing.as_found();
  // Also if all goes on, since the attach may yet fail.
  if (known != nullptr && has_had_another_owner(header, claimant)) claims_.note_deposed(*known);
  TRY(standing);
  // The header says nothing of a cache that has served the backing as a plain one.
  TRY(weigh_claims(request, decision));
  decision.record.epochs = resume_epochs(backing, *standing, claimant);
  if (*standing == Standing::kTakenOver)
    decision.bond.takeover = describe_takeover(runtime, *header);
  decision.bond.is_owner = *standing == Standing::kOurs;
  if (decision.bond.is_owner) return Sighting::Label::kOurs;
  decision.voids_cache |= known != nullptr && known->backing_uuid == backing.disk();
  return Sighting::Label::kOther;
}

// For a plain backing, the host's claims say what a label would.
Status Vetter::weigh_claims(const AttachRequest& request, AttachDecision& decision) {
  const VolumeRecord* known = decision.known ? &*decision.known : nullptr;
  Result<ClaimNotes> rivals = claims_.rivals(request.places, known);
  TRY(rivals);
  if (decision.bond.journaled && decision.bond.journaled->as_found())
    decision.outdated_claims = take_out_journaled(*rivals);
  if (!request.force_run) TRY(refuse_claimed(*rivals));
  decision.rivals = std::move(*rivals);
  decision.forced = !decision.rivals.empty();
  if (known == nullptr) return {};
  const Result<Claims::Overruled> overruled = claims_.was_overruled(*known);
  TRY(overruled);
  decision.was_overruled = *overruled != Claims::Overruled::kNot;
  decision.voids_cache = *overruled == Claims::Overruled::kInLastRun;
  return {};
}

Result<AttachDecision> Vetter::decide(const AttachRequest& request, VolumeId id,
                                      Counters<VolumeCounter>& counters) {
  AttachDecision decision{.known = catalog_.record_of(request.name)};
  const std::optional<VolumeRecord>& known = decision.known;
  if (known && known->thin)
    return Error{EEXIST, describe_volume(request.name) + " is a thin volume"};
  decision.record = known ? *known : VolumeRecord{.id = id, .name = request.name};
  decision.record.epochs.reset();
  TRY(check_same_kind(known, request.kind));
  TRY(request.occupy(decision.record.dirty ? Occupation::kSole : Occupation::kReader));
  if (request.backing) TRY(open_backing(request, counters, decision));
  TRY(check_other_volumes(request, decision));

  Sighting now{.identity = request.identity};
  if (request.has_header()) {
    if (!request.backing) return decision;  // All else waits for what it says of itself.
    const Result<Sighting::Label> label =
        decision.bond.label ? weigh_label(request, decision) : weigh_journal(request, decision);
    TRY(label);
    now.label = *label;
    now.was_taken_over = decision.was_overruled;
    // A drained disk is a raw image, which other programs may write to. Since writing the journal
    // moves a file's time too, that counts only from when the backing is let go.
    if (decision.bond.journaled && !request.stamps.is_remote) {
      decision.bond.acquaintance.stamps = {request.stamps.read};
      const Ungated meanwhile(gate_);
      now.stamp = decision.stamp = request.stamps.read(StampSource::Reading::kAsItIs);
    }
  } else {
    TRY(weigh_claims(request, decision));
    if (!decision.record.backing_uuid.is_null()) now.label = Sighting::Label::kOther;
    decision.bond.acquaintance.stamps = request.stamps;
    {
      const Ungated meanwhile(gate_);
      now.stamp = decision.stamp = request.stamps.read(StampSource::Reading::kAsItIs);
    }
    if (request.needs_stamp && request.stamps.is_remote && decision.record.evidence.stamp &&
        !now.stamp)
      return Error{kUnreachable, "the backing's server has not given its ETag",
                   Reason::kBackingLacksStamp};
    now.writers = decision.record.writers = last_writers(notes_, request.places);
    now.was_taken_over = decision.was_overruled;
    now.stamp_is_remote = request.stamps.is_remote;
  }
  if (!known || decision.voids_cache) return decision;

  Result<Examination> examination = examiner_.examine(*known, now, decision.bond.link.get());
  TRY(examination);
  decision.examination = std::move(*examination);
  Judgement& judgement = decision.examination.judgement;
  if (decision.forced && !judgement.drops_clean()) judgement.reason = "another cache has served it";
  return decision;
}

Status Vetter::vet_absent(AttachRequest request, const VolumeRecord& record,
                          Counters<VolumeCounter>& counters) {
  request.backing = nullptr;
  request.stamps = {};
  const Result<AttachDecision> decision = decide(request, {}, counters);
  TRY(decision);
  if (claims_.is_deposed(record)) return Error{ESTALE, kSeenDeposed};
  // Another cache may have writes that the backing lacks.
  if (record.epochs && record.epochs->tenures.current == 0)
    return Error{ESTALE, "this cache has not claimed the backing's journal, so is not its owner"};
  TRY(check_known_by_name(record, request));
  if (decision->keeps_clean() && !decision->was_overruled) return {};
  return Error{ESTALE, "another cache has served the backing since"};
}

}  // namespace bcache
