#include "engine/set/attacher.h"

#include <fmt/core.h>

#include "engine/base/scope_exit.h"
#include "engine/base/text.h"
#include "engine/volume/growth.h"

namespace bcache {
namespace {

void remember_run(std::vector<RunId>& runs, RunId run) {
  if (std::ranges::count(runs, run) == 0) runs.push_back(run);
  if (runs.size() > kRunsRemembered) runs.erase(runs.begin());
}

bool differs_in_journaled_alone(VolumeRecord stored, const VolumeRecord& now) {
  stored.evidence = now.evidence;
  stored.traces = now.traces;
  stored.runs = now.runs;
  stored.writers = now.writers;
  return stored == now;
}

// Of up to `most` keys, from the start of the volume.
Profile clean_ranges(ExtentMap& map, const VolumeRecord& volume, size_t most) {
  constexpr size_t kKeysAtOnce = 1024;
  ProfileBuilder builder;
  const Sector base = volume.id.span().begin;
  for (SectorRange rest = volume.sectors();
       !rest.empty() && builder.profile().ranges.size() < most;) {
    std::vector<Extent> keys;
    const Result<Sector> reached = map.lookup(rest, keys, {.limit = kKeysAtOnce});
    rest.begin = reached ? *reached : rest.end;
    for (const Extent& key : keys) {
      if (!key.dirty && key.has_data())
        builder.add({to_bytes(key.range.begin - base), to_bytes(key.range.end - base)});
    }
  }
  return builder.profile();
}

}  // namespace

// Observe and decide.

// Chooses the volume too. `id` is for a new one, and is needed only if no name leads to any.
Status Attacher::observe(const AttachRequest& request, VolumeId id,
                         Counters<VolumeCounter>& counters, Case& found) {
  std::optional<VolumeRecord>& volume = found.claimant.volume;
  const auto look = [&]() -> Status {
    if (volume && volume->thin)
      return Error{EEXIST, describe_volume(request.name) + " is a thin volume"};
    if (volume && volume->identity.format1) request.translate_format1(*volume);
    const Ungated meanwhile(administration_.gate);
    found.attachment = {};
    Result<Observation> seen =
        Observer(store_.env.runtime, store_.env.settings, notes_, counters, request, found.claimant)
            .observe(volume ? volume->id : id, found.attachment);
    TRY(seen);
    found.seen = std::move(*seen);
    return {};
  };
  const std::optional<VolumeRecord> by_name = volume = parked_.choose(request);
  if (!request.has_header() || !request.backing) return look();

  // A disk with a header may have moved. If it has also grown, only its volume knows where that is.
  if (!volume) volume = catalog_.record_of(request.name);
  TRY(look());
  std::optional<VolumeRecord> chosen = parked_.choose(request, found.attachment.backing_uuid());
  if (!chosen) chosen = by_name;
  if (chosen ? volume && volume->id == chosen->id : !volume) return {};
  volume = std::move(chosen);
  return look();
}

Result<Attacher::Case> Attacher::examine(const AttachRequest& request, VolumeId id,
                                         Counters<VolumeCounter>& counters) {
  const Superblock superblock = store_.superblocks.get();
  const bool was_emptied =
      superblock.emptied && !superblock.gave_up_dirty && !recovery_.gives_up_dirty();
  Case found{{superblock.uuid, std::nullopt, was_emptied, recovery_.is_believed_by_force(),
              request.force_run, request.is_read_only, store_.devices.subject(request.name),
              store_.env.runtime.wall_time()}};
  TRY(observe(request, id, counters, found));
  const std::optional<VolumeRecord>& volume = found.claimant.volume;
  TRY(check_other_volumes(request, found));
  Observation& seen = found.seen;
  for (OwnerRecord& note : seen.notes) {
    if (is_spent(note, recovery_)) note.state = OwnerState::kComplete;
  }
  if (volume && volume->dirty && seen.size && *seen.size < volume->size) {
    std::vector<Extent> beyond;
    const SectorRange cut_off{volume->id.span().begin + to_sectors(*seen.size),
                              volume->sectors().end};
    TRY(store_.map.lookup(cut_off, beyond, {.dirty_only = true, .limit = 1}));
    seen.cuts_off_dirty_data = !beyond.empty();
  }
  // Also if all goes on, since the attach may yet fail.
  if (const std::optional<OwnerRecord> successor = successor_in_header(found.claimant, seen))
    note_successor(*volume, request.identity.places, *successor);

  Result<Decision> decision = decide(found.claimant, seen);
  TRY(decision);
  found.decision = std::move(*decision);
  if (!found.attachment.journaled) return found;
  const Ungated meanwhile(administration_.gate);
  TRY(found.attachment.journaled->prepare(found.decision.is_owner ? volume->epochs : std::nullopt));
  return found;
}

// Refuses to serve the volume without its backing, unless nothing on this host speaks against that.
Result<Attacher::Case> Attacher::examine_offline(AttachRequest request,
                                                 Counters<VolumeCounter>& counters) {
  request.backing = nullptr;
  request.force_run = false;
  Result<Case> found = examine(request, {}, counters);
  TRY(found);
  if (!found->claimant.volume) return Error{ESTALE, "this is not a backing that was cached"};
  const VolumeRecord& volume = *found->claimant.volume;
  // Another cache may have writes that the backing lacks.
  if (volume.epochs && volume.epochs->tenures.current == 0)
    return Error{ESTALE, "this cache has not claimed the backing's journal, so is not its owner"};
  const bool is_nameless = volume.identity.format1 && volume.identity.format1->name_digest == 0;
  if (found->decision.keeps_clean() && !is_nameless) return found;
  return Error{ESTALE,
               fmt::format("this may not be the backing that was cached ({})",
                           is_nameless ? "its label cannot be compared" : found->decision.doubt)};
}

// Refuses a disk that another volume has. To be asked again once the gate has been let go.
Status Attacher::check_other_volumes(const AttachRequest& request, Case& found) {
  const Uuid uuid = found.attachment.backing_uuid();
  std::optional<std::string> same_header;
  std::optional<std::string> same_file;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (volume.name == request.name || volume.is_parked()) return;
    if (!uuid.is_null() && volume.backing_uuid == uuid) same_header = volume.name;
    VolumeRecord translated;
    if (volume.identity.format1 && volume.identity.format1->is_file)
      request.translate_format1(translated = volume);
    const uint64_t medium = (volume.identity.format1 ? translated : volume).identity.medium;
    if (medium != 0 && medium == request.identity.medium) same_file = volume.name;
  });
  if (same_header) {
    return Error{
        EEXIST,
        fmt::format(
            "by its {}, this disk is cached already, as export \"{}\": use that name, or detach it",
            found.attachment.label ? "label" : "journal", printable_name(*same_header))};
  }
  const std::optional<VolumeRecord>& former = found.former =
      same_file ? catalog_.record_of(*same_file) : std::nullopt;
  if (!former || (!former->dirty && !catalog_.is_in_use(former->name))) return {};
  return Error{EEXIST,
               fmt::format("this file is {} {}. Serve it that way and detach it first",
                           former->dirty ? "incomplete: its dirty data is cached" : "in use",
                           former->name.empty()
                               ? "under bcache-exports=single"
                               : fmt::format("as export \"{}\"", printable_name(former->name)))};
}

// So that the volume is not served offline. Without the note, the host knows no less than one that
// has never seen the new owner.
void Attacher::note_successor(const VolumeRecord& volume, const std::vector<Place>& places,
                              OwnerRecord successor) {
  successor.run = 0;
  successor.repeats_header = true;
  if (volume.dirty) successor.state = OwnerState::kIncomplete;
  for (const std::vector<Place>& where : {places, volume.identity.places}) {
    if (!has_later_owner(notes_, where, volume)) note_owner(notes_, where, successor).ignore();
  }
}

Status Attacher::precheck(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  Counters<VolumeCounter> uncounted;
  const std::optional<VolumeRecord> known = catalog_.record_of(request.name);
  // The names and the notes count for nothing beside a header that will soon be read.
  if (request.has_header() && !request.backing &&
      !(known && known->dirty && known->kind() != request.kind))
    return request.host.lock(LockMode::kShared);
  return examine(request, {}, uncounted).status();
}

Result<std::shared_ptr<Volume>> Attacher::attach(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  const std::string& name = request.name;
  const std::shared_ptr<Volume> offline = roster_.find(name);
  if (administration_.in_transit.contains(name) || (offline && !offline->is_offline()))
    return Error{EBUSY, describe_volume(name) + " is attached already"};
  std::optional<VolumeId> new_id;
  if (!parked_.choose(request)) {
    TRY(catalog_.make_room_for_one());
    const Result<VolumeRecord> record = catalog_.new_record(name, 0_B);
    TRY(record);
    new_id = record->id;
    store_.volumes.withdraw(Lock(store_.env.metadata), *new_id);
  }

  administration_.in_transit.insert(name);
  catalog_.session_of(name).is_leaving_offline = offline != nullptr;
  const OnLeaving arrive([&] {
    catalog_.session_of(name).is_leaving_offline = false;
    administration_.in_transit.erase(name);
    const std::shared_ptr<Volume> attached = roster_.find(name);
    if (!new_id || (attached && attached->id() == *new_id)) return;
    store_.volumes.readmit(Lock(store_.env.metadata), *new_id);
    if (!attached && !catalog_.record_of(name)) catalog_.forget_session(name);
  });
  // A cache that is retired can rescue nothing yet, which the attach is about to change.
  if (offline) let_go(*offline).ignore();
  Result<std::shared_ptr<Volume>> volume = take_in(request, new_id.value_or(VolumeId()), offline);
  if (volume || !offline || !is_outage(volume.error())) return volume;
  // Its header may have shown meanwhile that the disk has another owner.
  TRY(examine_offline(request, catalog_.session_of(name).counters));
  roster_.add(offline);
  return volume;
}

Result<std::shared_ptr<Volume>> Attacher::take_in(const AttachRequest& request, VolumeId id,
                                                  const std::shared_ptr<Volume>& offline) {
  VolumeSession& session = catalog_.session_of(request.name);
  Result<Case> found = examine(request, id, session.counters);
  TRY(found);
  Result<VolumeRecord> record = draw_up_record(request, *found);
  TRY(record);
  TRY(check_other_volumes(request, *found));
  TRY(administration_.activate());
  TRY(make_way(request, *found));
  TRY(commit(request, *found, *record));
  TRY(displace_owners(request, *found, *record));
  if (request.fills) parked_.make_room_to_fill(*record);

  const bool goes_on = found->decision.keeps_clean();
  if (!goes_on) ++*session.changes_found;
  Attachment& attachment = found->attachment;
  attachment.is_owner = found->decision.is_owner;
  attachment.takeover = found->decision.takeover;
  attachment.has_found_marks = !found->seen.marks.empty();
  if (attachment.journaled && attachment.journaled->ownership().is_visitor())
    attachment.dropped = attachment.journaled->take_hot_ranges();
  return start(request, *record, std::move(attachment), goes_on ? offline : nullptr);
}

Result<std::shared_ptr<Volume>> Attacher::attach_offline(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  const std::string& name = request.name;
  if (catalog_.is_in_use(name) || !parked_.choose(request)) TRY(catalog_.idle_record(name));
  administration_.in_transit.insert(name);
  const OnLeaving arrive([&] { administration_.in_transit.erase(name); });
  Counters<VolumeCounter>& counters = catalog_.session_of(name).counters;
  Result<Case> found = examine_offline(request, counters);
  TRY(found);
  std::optional<VolumeRecord>& record = found->claimant.volume;
  // Only an attach with the backing at hand restates an identity of format 1.
  if (record->identity.format1) record = catalog_.record_of(name);

  TRY(administration_.activate());
  TRY(parked_.swap_in(request, {}, record));
  if (store_.devices.failed()) return store_.devices.failure();
  remember_run(record->runs, store_.superblocks.get().run);
  TRY(save(*record, false));
  // Then only the header can tell which number the next epoch has.
  const bool may_be_overtaken = record->epochs && record->epochs->may_be_overtaken;
  Attachment attachment{
      .link = std::make_unique<BackingLink>(store_.env.runtime, store_.env.settings,
                                            request.backing, record->id, counters),
      .is_owner = static_cast<bool>(record->dirty),
      // A header has to call its backing dirty first, and format 1 does not know the filters below.
      .may_turn_dirty = !record->identity.format1 && (!request.has_header() || record->dirty) &&
                        !may_be_overtaken};
  attachment.link->set_offline(record->size);
  return start(request, *record, std::move(attachment), nullptr);
}

// Commit.

// The volume as it will be, with the last that is asked of the backing before it is bound.
Result<VolumeRecord> Attacher::draw_up_record(const AttachRequest& request, Case& found) {
  const Decision& decision = found.decision;
  const Observation& seen = found.seen;
  Attachment& attachment = found.attachment;
  BackingLink& link = *attachment.link;
  VolumeRecord record = found.claimant.volume.value_or(
      VolumeRecord{.id = link.volume(), .name = request.name, .size = link.size()});
  // Dirty data stays tied to its id, even if that is left out for the drain.
  const std::string id =
      request.identity.id.empty() && record.dirty ? record.identity.id : request.identity.id;
  record.identity = request.identity;
  record.identity.id = id;
  record.identity.places.resize(std::min(record.identity.places.size(), kPlacesRemembered));
  record.backing_uuid = attachment.backing_uuid();
  const bool lacks_writes = decision.displaced &&
                            decision.displaced->state == OwnerState::kIncomplete &&
                            decision.takeover.empty();
  record.forced = lacks_writes || (record.forced && decision.is_same_disk);
  if (!request.label.empty()) record.label = request.label.substr(0, kLongestName);
  record.writers.clear();
  for (const OwnerRecord& note : seen.notes) {
    if (!note.repeats_header) remember_run(record.writers, note.run);
    if (is_own(note, found.claimant.cache, record))
      record.traces.renewals = std::max(record.traces.renewals, note.renewals);
  }
  record.traces.has_mark &= !seen.marks.empty();

  // A backing that has fallen silent is not one to wait for again, or to bind.
  const auto check_answers = [&] {
    const BackingHealth health = link.health();
    return health.is_given_up ? no_answer(describe_backing(record.name), *health.outage) : Status();
  };
  TRY(check_answers());
  const Ungated meanwhile(administration_.gate);
  // A server that was killed may have left writes in the backing's volatile cache. What we read
  // from there is only as safe as they are.
  attachment.is_flushed = !store_.env.runtime.upholds(Rule::kFlushBackingAtAttach) || link.flush();
  const auto& journaled = attachment.journaled;
  record.epochs =
      journaled ? std::optional(journaled->resume_epochs(decision.is_owner ? &record : nullptr))
                : std::nullopt;
  // Only now is it sure which tenure the header has. A copy of the cache must not share the next.
  if (journaled && (decision.is_adopted || (decision.is_owner && attachment.is_flushed)))
    record.epochs->tenures = {seen.journal->tenure};
  Evidence& evidence = record.evidence;
  const bool has_been_checked =
      seen.samples || compare_stamp(evidence.stamp, {}, seen.reading) == StampChange::kNone;
  if (journaled && journaled->ownership().is_visitor()) {
    evidence = {};  // Its owner is still writing.
    return record;
  }
  if (link.info().is_costly_to_sample()) {
    evidence.samples.clear();
  } else if (!decision.is_same_disk || !has_been_checked ||
             std::ranges::none_of(evidence.samples, &Sample::is_used)) {
    evidence.samples = take_fingerprint(store_.env.runtime, link);
    if (!attachment.is_flushed) evidence.lapse();
  } else if (seen.samples && attachment.is_flushed) {
    evidence.samples = seen.samples->as_found;
  }
  const bool is_durable = evidence.stamp == seen.reading.stamp || request.host.sync();
  evidence.stamp = is_durable ? seen.reading.stamp : Stamp();
  evidence.lease = {};
  TRY(check_answers());
  return record;
}

// Gets rid of whatever else in the cache lays claim to the backing, and says what that costs.
Status Attacher::make_way(const AttachRequest& request, const Case& found) {
  const Decision& decision = found.decision;
  const std::optional<VolumeRecord>& known = found.claimant.volume;
  const std::string backing = describe_backing(request.name);
  if (store_.superblocks.get().has_just_given_up && !store_.devices.failed())
    TRY(store_.superblocks.update([](Superblock& next) { next.has_just_given_up = false; }));
  if (!decision.takeover.empty()) {
    notice(fmt::format("taking over {} {}. That is final at the first writable connection or drain",
                       backing, decision.takeover));
  } else if (decision.displaced && decision.displaced->state == OwnerState::kIncomplete) {
    notice("serving a dirty backing without its cache: it is inconsistent");
  }
  if (const auto& journaled = found.attachment.journaled; journaled && !journaled->as_found()) {
    notice(
        fmt::format("{} has no journal yet: its last {} are reserved for one, which leaves a disk "
                    "of {} ({} bytes)",
                    backing, human_size(journaled->layout().reserved),
                    human_size(journaled->info().size), journaled->info().size.value));
  }
  TRY(parked_.swap_in(request, found.attachment.backing_uuid(), known));
  if (found.former) catalog_.discard(*found.former);  // Its data is about to become untrue.
  if (known && known->dirty &&
      (decision.drops_dirty || known->backing_uuid != found.attachment.backing_uuid()))
    TRY(catalog_.note_dirty_data_given_up(*known));
  if (!decision.drops_dirty) return {};
  notice(
      fmt::format("{} has been used without this cache: invalidating all that is cached of it, "
                  "with {} of dirty data",
                  backing, human_size(to_bytes(known->dirty))));
  return catalog_.erase_data(*known);
}

Status Attacher::commit(const AttachRequest& request, Case& found, VolumeRecord& record) {
  const Decision& decision = found.decision;
  BackingLink& link = *found.attachment.link;
  const RunId run = store_.superblocks.get().run;
  const bool drops_clean = found.claimant.volume && !decision.keeps_clean();
  const bool keeps_header = decision.is_owner || decision.is_adopted;
  const OwnerRecord in_label = found.seen.label ? found.seen.label->owner_record() : OwnerRecord();
  store_.unflushed.settle_last_run(Lock(store_.env.metadata), record.id,
                                   found.attachment.is_flushed);
  if (!found.attachment.is_flushed) store_.unflushed.suspect(Lock(store_.env.metadata), record.id);

  Status saved = drops_clean ? drop_clean_data(request, found) : Status();
  if (saved && link.size() > record.size && !record.epochs) {
    const Ungated meanwhile(administration_.gate);
    saved = mend_last_sector(store_, link, record.size);
  }
  record.size = link.size();
  record.accepts_any_backing = record.disputed = false;
  record.pins.remove({record.sectors().end, kWholeIndex.end});
  remember_run(record.runs, run);
  auto& tokens = record.traces.label_tokens;
  // A label that could not be flushed may yet go back to the other token, so there is no third.
  if (found.seen.label && decision.is_owner && !found.attachment.is_flushed) {
    if (tokens[0] == in_label.run) std::swap(tokens[0], tokens[1]);
  } else if (found.seen.label) {
    const RunId drawn = std::max<RunId>(store_.env.runtime.random(), 1);
    tokens = {keeps_header ? in_label.run : drawn, drawn};
  }
  if (saved) saved = save(record, drops_clean);
  // A retired cache binds nothing, and passes requests through.
  if (!saved && !store_.devices.failed()) return saved;
  // The header is about to name this cache, and would vouch for what has not been dropped.
  if (!saved && request.has_header() && drops_clean) TRY(retirement_.check_write({}));

  if (!found.seen.label) return {};
  const OwnerState state = record.dirty ? OwnerState::kIncomplete : OwnerState::kComplete;
  found.attachment.label->set_owner({.cache = found.claimant.cache,
                                     .run = !saved && keeps_header ? in_label.run : tokens[1],
                                     .state = state},
                                    record.forced);
  return {};
}

Status Attacher::drop_clean_data(const AttachRequest& request, Case& found) {
  const VolumeRecord& volume = *found.claimant.volume;
  const Decision& decision = found.decision;
  const bool fetches_again = decision.is_same_disk && request.identity.naming != Naming::kLasting;
  Profile dropped =
      clean_ranges(store_.map, volume, fetches_again ? ProfileBuilder::kMostRanges : 1);
  if (!dropped.ranges.empty() || !decision.is_same_disk) {
    notice(fmt::format("dropping the clean data cached from {}{}: {}",
                       describe_backing(volume.name),
                       fetches_again ? ", and fetching it again" : "", decision.doubt));
  }
  if (fetches_again) found.attachment.dropped = std::move(dropped);
  if (decision.is_same_disk && !store_.env.runtime.upholds(Rule::kDropUnvouched)) return {};
  Status erased = store_.map.erase_clean(volume.id.span());
  // A damaged leaf with dirty data cannot be changed. Retirement disowns clean data just as well.
  if (!erased) store_.devices.fail(erased.error().during("dropping outdated data").message);
  return erased;
}

// After a crash a checkpoint may have most of the index to write, so the first client waits for one
// only if the journal cannot hold the change.
Status Attacher::save(VolumeRecord& record, bool needs_checkpoint) {
  Lock lock(store_.env.metadata);
  TRY(store_.journal.wait_for_room(lock));
  const VolumeRecord* stored = store_.volumes.find(lock, record.id);
  record.dirty = stored != nullptr ? stored->dirty : Sector();
  if (stored != nullptr && *stored == record && !needs_checkpoint) return {};
  if (stored == nullptr || !differs_in_journaled_alone(*stored, record)) {
    needs_checkpoint = true;
    store_.volumes.put(lock, record);
  }
  store_.volumes.replace_samples(lock, record.id, record.evidence.samples);
  store_.volumes.replace_stamp(lock, record.id, record.evidence.stamp, record.evidence.lease);
  store_.volumes.update(lock, TracesUpdate{record.id, record.traces});
  store_.volumes.update(lock, RunsUpdate{record.id, record.runs, record.writers});
  if (record.epochs) store_.volumes.update(lock, record.epochs->as_update(record.id));
  if (!needs_checkpoint && store_.journal.enabled(lock)) return store_.journal.commit(lock);
  lock.unlock();
  return store_.checkpointer.checkpoint();
}

// Removes the notes that force has overruled, and those that the header has.
Status Attacher::displace_owners(const AttachRequest& request, const Case& found,
                                 const VolumeRecord& record) {
  const std::vector<Place>& places = request.identity.places;
  const Uuid& cache = found.claimant.cache;
  // By this note, the cache that is overruled learns that it was. Dirty data has one of its own.
  if (found.decision.displaced && !request.has_header() && !record.dirty)
    TRY(note_owner(notes_, places, {cache, record.runs.back(), record.id}));
  if (!found.decision.displaced && !request.has_header()) return {};
  const Result<OwnerNotes> notes = find_owners(notes_, places);
  TRY(notes);
  for (const auto& [name, note] : *notes) {
    const bool goes = note.repeats_header
                          ? note.cache != cache || note.run == 0
                          : note.state == OwnerState::kIncomplete && !is_own(note, cache, record);
    // The header overrides its notes all the same.
    if (Status removed = goes ? notes_.remove(name) : Status(); !removed && !note.repeats_header)
      return removed;
  }
  return {};
}

// Start.

std::shared_ptr<Volume> Attacher::start(const AttachRequest& request, const VolumeRecord& record,
                                        Attachment attachment, std::shared_ptr<Volume> volume) {
  attachment.notes = &notes_;
  if (attachment.places.empty()) attachment.places = request.identity.places;
  attachment.host = request.host;
  attachment.may_turn_dirty &= !request.is_unguarded();
  if (const auto header = attachment.header()) {
    header->when_deposed(
        [this, record](const OwnerRecord& successor) { note_successor(record, {}, successor); });
  }
  const bool has_found_marks = attachment.has_found_marks;
  if (volume) {
    volume->attach(record, std::move(attachment));
  } else {
    volume = catalog_.make_volume(record, std::move(attachment));
  }
  roster_.add(volume);
  const Ungated meanwhile(administration_.gate);
  volume->handover().start();
  volume->marks().start(has_found_marks);
  return volume;
}

Status Attacher::release(const std::string& name, bool keeps_offer) {
  const std::shared_ptr<Volume> volume = roster_.find(name);
  const std::lock_guard turn(administration_.gate);
  if (!volume || administration_.stopped) return {};
  administration_.in_transit.insert(name);
  const OnLeaving leave([&] { administration_.in_transit.erase(name); });
  return let_go(*volume, keeps_offer);
}

Status Attacher::let_go(Volume& volume, bool keeps_offer) {
  const Ungated meanwhile(administration_.gate);
  // While it is on the roster, a failing cache can still rescue its data.
  Status outcome = retirement_.commit(volume.id());
  if (store_.devices.failed()) outcome = retirement_.finish(volume.id());
  roster_.remove(volume.name());
  if (Status released = volume.upkeep().finish(keeps_offer); outcome) outcome = std::move(released);
  // One that is detached, or that a retired cache never bound, has kept its number until now.
  store_.volumes.readmit(Lock(store_.env.metadata), volume.id());
  retirement_.commit(volume.id()).ignore();  // Only new evidence is at stake.
  return outcome;
}

Status Attacher::accept_any_backing(const std::string& name, bool accepts) {
  const std::lock_guard turn(administration_.gate);
  Result<VolumeRecord> record = catalog_.idle_record(name);
  if (!accepts && !(record && record->accepts_any_backing)) return {};
  TRY(record);
  TRY(administration_.activate());
  record->accepts_any_backing = accepts && !record->thin;
  const Status saved = catalog_.save(*record);
  if (saved) return {};
  return saved.error().during(
      "the cache cannot record this, so it holds only for a server that is running now");
}

}  // namespace bcache
