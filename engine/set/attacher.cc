#include "engine/set/attacher.h"

#include <fmt/core.h>

#include "engine/base/scope_exit.h"
#include "engine/base/text.h"
#include "engine/identity/witnesses.h"
#include "engine/volume/growth.h"

namespace bcache {
namespace {

// A label or a journal's header knows better than a backing's names, and moves with it. Its names
// count only while it cannot be read.
BackingIdentity identity_to_store(const AttachRequest& request) {
  BackingIdentity identity = request.identity;
  identity.format1.reset();
  if (!request.has_header()) return identity;
  identity.medium = 0;
  identity.naming = Naming::kLasting;
  return identity;
}

void remember_run(std::vector<RunId>& runs, RunId run) {
  if (runs.empty() || runs.back() != run) runs.push_back(run);
  if (runs.size() > kRunsRemembered) runs.erase(runs.begin());
}

bool differs_in_journaled_alone(VolumeRecord stored, const VolumeRecord& now) {
  stored.evidence = now.evidence;
  stored.runs = now.runs;
  stored.writers = now.writers;
  return stored == now;
}

}  // namespace

Status Attacher::precheck(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  Counters<VolumeCounter> uncounted;
  return vetter_.decide(request, {}, uncounted).status();
}

Result<std::shared_ptr<Volume>> Attacher::attach(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  const std::string& name = request.name;
  const std::shared_ptr<Volume> offline = roster_.find(name);
  if (administration_.in_transit.contains(name) || (offline && !offline->is_offline()))
    return Error{EBUSY, describe_volume(name) + " is attached already"};
  std::optional<VolumeId> new_id;
  if (!catalog_.record_of(name)) {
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
    if (!new_id || roster_.find(name) || catalog_.record_of(name)) return;
    store_.volumes.readmit(Lock(store_.env.metadata), *new_id);
    catalog_.forget_session(name);
  });
  // A cache that is retired can rescue nothing yet, which the attach is about to change.
  if (offline) let_go(*offline).ignore();
  Result<std::shared_ptr<Volume>> volume = take_in(request, new_id.value_or(VolumeId()), offline);
  if (volume || !offline || !is_outage(volume.error())) return volume;
  // Its header may have shown meanwhile that the disk has another owner.
  const VolumeRecord record = *catalog_.record_of(name);
  TRY(vetter_.vet_absent(request, record, catalog_.session_of(name).counters));
  roster_.add(offline);
  return volume;
}

Result<std::shared_ptr<Volume>> Attacher::take_in(const AttachRequest& request, VolumeId id,
                                                  const std::shared_ptr<Volume>& offline) {
  Result<AttachDecision> decision =
      vetter_.decide(request, id, catalog_.session_of(request.name).counters);
  TRY(decision);
  // A backing that has fallen silent is not one to wait for again, or to bind.
  const auto check_answers = [&] {
    const BackingHealth health = decision->bond.link->health();
    return health.is_given_up ? no_answer(describe_backing(decision->record), *health.outage)
                              : Status();
  };
  TRY(check_answers());
  get_acquainted(request, *decision);
  TRY(check_answers());
  TRY(vetter_.check_other_volumes(request, *decision));
  TRY(administration_.activate());

  VolumeRecord& record = decision->record;
  Bond& bond = decision->bond;
  record.identity = identity_to_store(request);
  if (record.identity.id.empty() && decision->keeps_clean())
    record.identity.id = decision->known->identity.id;
  record.backing_uuid = bond.backing_uuid();
  record.forced = decision->forced || (record.forced && decision->is_same());
  if (!request.label.empty()) record.label = request.label.substr(0, kLongestName);
  if (bond.label && record.forced) bond.label->force();
  if (bond.label && record.dirty && !decision->voids_cache) bond.label->expect_dirty();
  if (store_.superblocks.get().has_just_given_up && !store_.devices.failed())
    TRY(store_.superblocks.update([](Superblock& next) { next.has_just_given_up = false; }));
  TRY(make_way(*decision));
  if (!bond.acquaintance.flushed) store_.unflushed.suspect(Lock(store_.env.metadata), record.id);

  // A retired cache binds nothing, and passes requests through.
  if (Status bound = bind(*decision); !bound) {
    if (!store_.devices.failed()) return bound.error();
    // The header is about to name this cache, and would vouch for what has not been dropped.
    if (request.has_header() && decision->drops_clean()) TRY(retirement_.check_write({}));
  }
  TRY(claims_.remove(decision->rivals));
  claims_.remove(decision->outdated_claims).ignore();  // The header overrides them all the same.

  // A local stamp, a label or a header shows the next cache that the backing has been written.
  const bool shows_writes = request.has_header() || (decision->stamp && !request.stamps.is_remote);
  bond.is_as_cached = decision->keeps_clean();
  if (!bond.is_as_cached) ++*catalog_.session_of(record.name).changes_found;
  const bool goes_on = bond.is_as_cached;
  return enrol(request, record, std::move(bond), shows_writes, goes_on ? offline : nullptr);
}

std::shared_ptr<Volume> Attacher::enrol(const AttachRequest& request, const VolumeRecord& record,
                                        Bond bond, bool shows_writes,
                                        std::shared_ptr<Volume> volume) {
  bond.claim = std::make_unique<HostClaim>(store_.env.runtime, notes_, claims_, record,
                                           request.places, request.occupy, !shows_writes);
  if (bond.journaled)
    bond.journaled->ownership().when_deposed([this, record] { claims_.note_deposed(record); });
  // A failure has been logged, and the dirty data must still get out.
  if (record.dirty && !store_.devices.failed()) bond.claim->stake().ignore();
  if (volume) {
    volume->attach(record, std::move(bond));
  } else {
    volume = catalog_.make_volume(record, std::move(bond));
  }
  roster_.add(volume);
  return volume;
}

Result<std::shared_ptr<Volume>> Attacher::attach_offline(const AttachRequest& request) {
  const std::lock_guard turn(administration_.gate);
  const std::string& name = request.name;
  Result<VolumeRecord> record = catalog_.idle_record(name);
  TRY(record);
  administration_.in_transit.insert(name);
  const OnLeaving arrive([&] { administration_.in_transit.erase(name); });
  Counters<VolumeCounter>& counters = catalog_.session_of(name).counters;
  TRY(vetter_.vet_absent(request, *record, counters));

  TRY(administration_.activate());
  if (store_.devices.failed()) return store_.devices.failure();
  remember_run(record->runs, store_.superblocks.get().run);
  TRY(save(*record, false));
  // Then only the header can tell which number the next epoch has.
  const bool may_be_overtaken = record->epochs && record->epochs->may_be_overtaken;
  Bond bond{
      .link = std::make_unique<BackingLink>(store_.env.runtime, store_.env.settings,
                                            request.backing, record->id, counters),
      .is_owner = static_cast<bool>(record->dirty),
      // A header has to call its backing dirty first, and format 1 does not know the filters below.
      .may_turn_dirty = !record->identity.format1 && (!request.has_header() || record->dirty) &&
                        !may_be_overtaken};
  bond.link->set_offline(record->size);
  return enrol(request, *record, std::move(bond), request.has_header());
}

// The last that is asked of the backing before it is bound.
void Attacher::get_acquainted(const AttachRequest& request, AttachDecision& decision) {
  const Ungated meanwhile(administration_.gate);
  VolumeRecord& record = decision.record;
  Bond& bond = decision.bond;
  // A server that was killed may have left writes in the backing's volatile cache. What we read
  // from there is only as safe as they are.
  bond.acquaintance.flushed =
      !store_.env.runtime.upholds(Rule::kFlushBackingAtAttach) || bond.link->flush();
  bond.acquaintance.vouched =
      !decision.keeps_clean() || stamp_vouches(record.evidence.stamp, decision.stamp);
  // Only a URL's stamp can differ on the same backing.
  bond.acquaintance.disputed = decision.is_same() && record.dirty && !record.accepts_any_backing &&
                               request.stamps.is_remote &&
                               stamp_contradicts(record.evidence.stamp, decision.stamp);
  record.evidence = gather_evidence(decision);
}

// Gets rid of whatever else lays claim to the backing, and says what that costs.
Status Attacher::make_way(const AttachDecision& decision) {
  const VolumeRecord& record = decision.record;
  const auto notice = [&](const std::string& message) {
    store_.env.runtime.log(Severity::kNotice, message);
  };
  const std::optional<VolumeRecord>& known = decision.known;
  TRY(claims_.overrule(decision.rivals));
  if (decision.forced) notice("serving a dirty backing without its cache: it is inconsistent");
  if (!decision.bond.takeover.empty())
    notice(fmt::format("taking over {} {}. That is final at the first writable connection or drain",
                       describe_backing(record), decision.bond.takeover));
  // A blank end does not show that anyone has made room.
  if (const auto& journaled = decision.bond.journaled; journaled && !journaled->as_found()) {
    notice(
        fmt::format("{} has no journal yet: its last {} are reserved for one, which leaves a disk "
                    "of {} ({} bytes)",
                    describe_backing(record), human_size(journaled->layout().reserved),
                    human_size(journaled->info().size), journaled->info().size.value));
  }
  if (known && known->dirty && known->backing_uuid != record.backing_uuid)
    TRY(catalog_.note_dirty_data_given_up());
  if (decision.former) {
    // What it has cached is about to become untrue.
    TRY(erase_data(*decision.former));
    catalog_.drop(*decision.former);
  }
  if (const Judgement& judgement = decision.examination.judgement; judgement.drops_clean()) {
    notice(fmt::format(
        "{} {} changed ({}): dropping the clean data cached from it", describe_backing(record),
        judgement.verdict == Verdict::kCannotTell ? "may have" : "has", judgement.reason));
  }
  if (!decision.voids_cache) return {};
  notice(describe_backing(record) +
         " has been used without this cache: invalidating all that is cached of it" +
         (known->dirty ? fmt::format(", with {} of dirty data", human_size(to_bytes(known->dirty)))
                       : ""));
  if (known->dirty && !store_.devices.failed())
    TRY(store_.superblocks.update([](Superblock& next) { next.has_just_given_up = true; }));
  return erase_data(*known);
}

Status Attacher::erase_data(const VolumeRecord& volume) {
  Status erased = catalog_.erase_data(volume);
  if (volume.dirty) return erased;
  retire_unless(erased);
  return {};
}

// A damaged leaf with dirty data cannot be changed. Retirement disowns clean data just as well.
void Attacher::retire_unless(const Status& erased) {
  if (!erased) store_.devices.fail(erased.error().during("dropping outdated data").message);
}

Evidence Attacher::gather_evidence(const AttachDecision& decision) {
  const Acquaintance& acquaintance = decision.bond.acquaintance;
  const StampSource& stamps = acquaintance.stamps;
  const Evidence& old = decision.record.evidence;
  Evidence evidence{.witnesses = decision.examination.witnesses};
  // Without a flush, what has just been read may yet be lost.
  if (std::ranges::none_of(evidence.witnesses, &Witness::is_used)) {
    evidence.witnesses = survey_witnesses(store_.env.runtime, *decision.bond.link);
    if (!acquaintance.flushed) evidence.lapse();
  } else if (!acquaintance.flushed) {
    evidence.witnesses = old.witnesses;
  }

  const Stamp& seen = decision.stamp;
  if (stamps.is_remote) {
    // The old one is kept for later if the server has not answered, or the new one is in dispute.
    evidence.stamp = decision.is_same() && (!seen || acquaintance.disputed) ? old.stamp : seen;
  } else if (seen && stamps.can_be_watched() && acquaintance.flushed) {
    evidence.stamp = seen == old.stamp ? seen : stamps.read(StampSource::Reading::kDurable);
    if (evidence.stamp.version != seen.version) evidence.stamp = {};
  }
  return evidence;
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
  store_.volumes.replace_evidence(lock, record.id, record.evidence);
  store_.volumes.update(lock, RunsUpdate{record.id, record.runs, record.writers});
  if (record.epochs) store_.volumes.update(lock, record.epochs->as_update(record.id));
  if (!needs_checkpoint && store_.journal.enabled(lock)) return store_.journal.commit(lock);
  lock.unlock();
  return store_.checkpointer.checkpoint();
}

// Makes the volume this backing's, durably.
Status Attacher::bind(AttachDecision& decision) {
  VolumeRecord& record = decision.record;
  BackingLink& link = *decision.bond.link;
  if (decision.drops_clean()) {
    const Status erased = store_.map.erase_clean(record.id.span());
    retire_unless(erased);
    TRY(erased);
  }
  if (link.size() > record.size) {
    const Ungated meanwhile(administration_.gate);
    TRY(mend_last_sector(store_, link, record.size));
  }
  record.size = link.size();
  record.accepts_any_backing = record.disputed = false;
  record.pins.remove({record.sectors().end, kWholeIndex.end});
  if (decision.was_overruled) record.runs.clear();
  remember_run(record.runs, store_.superblocks.get().run);
  TRY(save(record, decision.drops_clean()));
  if (decision.known) {
    vetter_.close_case(*decision.known);
    claims_.forget_deposition(*decision.known);
  }
  if (decision.was_overruled) claims_.forget_overruling(*decision.known);
  return {};
}

Status Attacher::release(const std::string& name) {
  const std::shared_ptr<Volume> volume = roster_.find(name);
  const std::lock_guard turn(administration_.gate);
  if (!volume || administration_.stopped) return {};
  administration_.in_transit.insert(name);
  const OnLeaving leave([&] { administration_.in_transit.erase(name); });
  return let_go(*volume);
}

Status Attacher::let_go(Volume& volume) {
  const Ungated meanwhile(administration_.gate);
  // While it is on the roster, a failing cache can still rescue its data.
  Status outcome = retirement_.commit(volume.id());
  if (store_.devices.failed()) outcome = retirement_.finish(volume.id());
  roster_.remove(volume.name());
  if (Status released = volume.upkeep().finish(); outcome) outcome = std::move(released);
  // One that is detached, or that a retired cache never bound, has kept its number until now.
  store_.volumes.readmit(Lock(store_.env.metadata), volume.id());
  retirement_.commit(volume.id()).ignore();  // Only new evidence is at stake.
  return outcome;
}

Status Attacher::insist_on_identity(const std::string& name) {
  const std::lock_guard turn(administration_.gate);
  std::optional<VolumeRecord> record = catalog_.record_of(name);
  if (!record || !std::exchange(record->accepts_any_backing, false)) return {};
  return catalog_.save(*record);
}

Status Attacher::forget_identity(const std::string& name) {
  const std::lock_guard turn(administration_.gate);
  Result<VolumeRecord> record = catalog_.idle_record(name);
  TRY(record);
  TRY(administration_.activate());
  record->accepts_any_backing = !record->thin;
  const Status saved = catalog_.save(*record);
  if (saved) return {};
  return saved.error().during(
      "the cache cannot record this, so it holds only for a server that is running now");
}

}  // namespace bcache
