#include "engine/store/recovery.h"

#include <fmt/core.h>
#include <unistd.h>

#include "engine/base/advice.h"
#include "engine/base/text.h"
#include "engine/format/notes.h"

namespace bcache {
namespace {

std::string way_out_of_loss(const Assembly& assembly) {
  Subject cache;
  for (const Device* device : assembly.members) {
    if (device != nullptr) cache.paths.push_back(device->name());
  }
  return fmt::format(
      "{} says what is lost and how to go on, and {} copies out the dirty data that is left",
      advise("check", cache), advise("salvage", cache, "salvaged.img"));
}

RunId draw_run(Runtime& runtime) {
  return std::max<RunId>(1, static_cast<RunId>(runtime.random()));
}

}  // namespace

Recovery::Recovery(Runtime& runtime, NoteStore& notes, const Settings& settings,
                   RecoveryOptions options, Assembly assembly)
    : runtime_(runtime),
      notes_(notes),
      settings_(settings),
      options_(std::move(options)),
      assembly_(std::move(assembly)),
      disowned_notes_(runtime, notes),
      healed_(assembly_.damage) {}

Result<std::unique_ptr<Recovery>> Recovery::open(Runtime& runtime, NoteStore& notes,
                                                 const std::vector<Device*>& devices,
                                                 const Settings& settings,
                                                 const RecoveryOptions& options) {
  Result<Assembly> assembly = assemble(devices);
  TRY(assembly);
  std::unique_ptr<Recovery> recovery(
      new Recovery(runtime, notes, settings, options, std::move(*assembly)));
  Status is_current = recovery->check_up_to_date();
  if (options.outdated_half == OutdatedHalf::kOnlyLook) {
    recovery->is_outdated_ = !is_current && is_current.error().code == ESTALE;
    is_current = {};
  }
  if (options.outdated_half == OutdatedHalf::kRefuse) TRY(is_current);
  recovery->is_believed_by_force_ = !is_current;
  TRY(recovery->read_retirement_note());
  TRY(recovery->find_stage());
  if (recovery->believed_dirty_.empty()) {
    recovery->start_empty();
    return recovery;
  }

  const Status loaded = recovery->load();
  if (!loaded) {
    recovery->lost_.push_back(loaded.error().message);
    recovery->lacks_history_ = true;
  }
  if (recovery->assembly_.superblock.repairing)
    recovery->lost_.emplace_back("a repair was interrupted");
  recovery->weigh_evidence(static_cast<bool>(is_current));
  if (recovery->lost_.empty()) return recovery;
  if (recovery->gives_up_dirty() && !options.tolerate_loss) {
    return Error{kDamaged,
                 fmt::format("the cache is damaged, and may hold dirty data: {}. {}",
                             recovery->lost_.front(), way_out_of_loss(recovery->assembly_))};
  }
  if (!loaded || !options.tolerate_loss) recovery->start_empty();
  return recovery;
}

Result<std::optional<ByteVector>> Recovery::find_note(const std::string& name) {
  const Superblock& superblock = assembly_.superblock;
  if (superblock.notes_location != notes_.location()) {
    auto theirs = notes_.get_at(superblock.notes_location, name);
    if (!theirs) return theirs.error().during("another user ran it last; run this as that user");
    if (*theirs) return theirs;
  }
  return notes_.get(name);
}

Status Recovery::check_up_to_date() {
  if (assembly_.left_out.empty()) return {};
  const Superblock& superblock = assembly_.superblock;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (assembly_.members[device] == nullptr) continue;
    for (const std::string& name :
         DisownedNotes::names_for(superblock.members[device], superblock)) {
      const auto note = find_note(name);
      if (!note)
        return note.error().during("cannot tell whether this half of the mirror is current");
      if (!*note) continue;
      return Error{
          ESTALE,
          fmt::format(
              "{} is the half of a mirror that the other went on without, so it may "
              "be older than the backing. Start with the other half. Only if that is "
              "lost: bcache-force-run=true believes this one all the same, and {} erases it",
              printable(assembly_.members[device]->name()),
              advise("format --force", {{assembly_.members[device]->name()}}))};
    }
  }
  return {};
}

// A retired cache has written to its backings without keeping up the evidence of them, as has a
// mirror's other half. Only a retirement's note can say which it has left alone.
void Recovery::weigh_evidence(bool is_current) {
  const bool is_whole = is_current && lost_.empty();
  doubts_evidence_ = !is_whole || has_note_ || assembly_.superblock.distrust != Distrust::kNothing;
  if (!doubts_evidence_) return untouched_.add(kWholeIndex);
  if (!is_whole) untouched_ = {};
  store_->volumes.lapse_evidence(Lock(store_->env.metadata), untouched_);
}

Status Recovery::read_retirement_note() {
  const Superblock& superblock = assembly_.superblock;
  if (superblock.distrust >= Distrust::kClean) doubted_clean_.add(kWholeIndex);
  if (superblock.distrust == Distrust::kEverything) return {};
  believed_dirty_.add(kWholeIndex);

  // Format 1 has no runs, so after a clean stop a note of this name is that of a copy.
  if (!superblock.in_use && superblock.run == 0) return {};
  const std::string name = RetirementNote::name_for(superblock.uuid, superblock.run);
  // After a clean stop there is a note only if that stop seemed to fail.
  const auto bytes = find_note(name);
  if (!bytes && superblock.in_use)
    return bytes.error().during("cannot tell whether the cache was retired");
  std::optional<std::string> problem;
  if (bytes && *bytes) {
    const Result<RetirementNote> note = RetirementNote::decode(**bytes, superblock.checksum_seed());
    has_note_ = true;
    if (note && note->session >= superblock.session) {
      doubted_clean_.add(kWholeIndex);
      believed_dirty_ = note->kept;
      untouched_ = note->untouched;
      uint64_t& committed = assembly_.superblock.checkpoint.committed;
      committed = std::max(committed, note->committed);
      return {};
    }
    if (!note) problem = fmt::format("the note of its retirement, {}, is damaged", name);
  }
  if (superblock.distrust == Distrust::kAsNoted && !problem) {
    problem = fmt::format(
        "it was retired, and the note of that, {}, is not in this host's state "
        "directory; without it, some dirty data may be older than the backing",
        name);
  }
  if (problem) {
    doubted_clean_.add(kWholeIndex);
    lost_.push_back(*problem);
    lacks_history_ = true;
  }
  return {};
}

Status Recovery::find_stage() {
  const Superblock& superblock = assembly_.superblock;
  if (superblock.boot == 0) return {};
  auto found = notes_.find_memory(Stage::name_for(superblock, superblock.run), superblock.user);
  if (!found) {
    return found.error().during(
        "the last server may have left writes in memory; run this as its user, or remove that file "
        "if it is not that user's");
  }
  last_stage_ = std::move(*found);
  return {};
}

// Puts what a killed server had staged into the open entry, and its data among the tail's writes.
Status Recovery::replay_stage(Lock& lock) {
  Store& store = *store_;
  const Superblock& superblock = assembly_.superblock;
  if (!last_stage_ && superblock.boot != notes_.boot()) return {};
  std::optional<Staged> staged;
  // A mirror's other half may have gone on alone, and the stage with it.
  if (last_stage_ && !is_outdated_ && !is_believed_by_force_)
    staged = Staged::read(last_stage_->bytes(), superblock, store.journal.open_sequence(lock));
  if (staged && runtime_.upholds(Rule::kVerifyStagedRuns)) {
    const Unlocked unlocked(lock);
    const auto arrived =
        secure_runs(store.env, store.devices, superblock, staged->unbuffered, replay_);
    if (!arrived || !*arrived) staged.reset();
  }
  // A stop leaves a stage only for its losses.
  const bool is_loss = !staged && (superblock.may_hold_dirty || !superblock.in_use);
  store.volumes.for_each(lock, [&](const VolumeRecord& volume) {
    if (volume.is_parked()) return;  // The last server has answered no write for it.
    for (const Owed what : {Owed::kNewsOfLoss, Owed::kBackingFlush}) {
      const bool was_owed =
          staged && (staged->owed[volume.id.value] & static_cast<uint8_t>(what)) != 0;
      store.journal.stage().set_owed(lock, volume.id, what,
                                     was_owed || (is_loss && what == Owed::kNewsOfLoss));
    }
  });
  is_stage_rejected_ = !staged;
  if (!staged) return {};

  for (const JournalRecord& record : staged->records) {
    TRY(apply(lock, record));
    store.journal.append(lock, record);
  }
  has_staged_records_ = !staged->records.empty();
  for (const auto& [place, bytes] : staged->data) {
    if (!store.buckets.is_live(place)) continue;
    replay_.tail_writes.push_back({place.bucket.device(),
                                   {place.offset(store.env.geometry), bytes},
                                   DeviceCounter::kDataWritten});
  }
  return {};
}

// A copy of a killed cache has its writes too, but leaves them to the original.
void Recovery::release_last_stage() {
  if (last_stage_ && !last_stage_->is_for_another(store_->devices.subject().paths))
    last_stage_->remove();
  last_stage_.reset();
}

void Recovery::create_stage(RunId run) {
  Store& store = *store_;
  const Superblock superblock = store.superblocks.get();
  Stage& stage = store.journal.stage();
  auto memory = notes_.create_memory(Stage::name_for(superblock, run), stage.capacity(),
                                     store.devices.subject().paths.front());
  stage.move_to(Lock(store.env.metadata), std::move(memory), superblock.journal_seed());
}

Status Recovery::load() {
  Superblock superblock = assembly_.superblock;
  superblock.in_use |= options_.tolerate_loss;  // Then all of the journal is searched.
  store_ = std::make_unique<Store>(runtime_, settings_, superblock, assembly_.members,
                                   options_.on_change);
  Store& store = *store_;
  store.devices.forgive_reads(true);
  if (options_.tolerate_loss) {
    store.tree.tolerate_loss(unreadable_nodes_);
    store.nodes.tolerate_loss();
  }
  Lock lock(store.env.metadata);
  TRY(store.checkpointer.load(lock, superblock.checkpoint.manifest, healed_,
                              options_.tolerate_loss ? &lost_ : nullptr));
  lock.unlock();

  Result<Replay> replay =
      replay_journal(store.env, store.devices, superblock, [&](const JournalRecord& record) {
        Lock held(store.env.metadata);
        return apply(held, record);
      });
  TRY(replay);
  replay_ = std::move(*replay);
  healed_.insert(healed_.end(), replay_.healed.begin(), replay_.healed.end());
  lost_.insert(lost_.end(), replay_.lost.begin(), replay_.lost.end());
  lacks_history_ |= !replay_.lost.empty();

  lock.lock();
  store.journal.resume(lock, replay_.state);
  TRY(replay_stage(lock));
  for (const UnflushedMark& mark : store.unflushed.marks(lock)) doubted_clean_.add(mark.range);
  // Only now is it known which buckets the checkpoint's nodes were free to take.
  TRY(store.checkpointer.claim_slots(lock));
  if (store.nodes.overruled_table())
    lost_.emplace_back("the bucket table has data where nodes are");
  return store.blind.finish_replay(lock);
}

// The journal has the keys' accounting too, so no leaf is read.
Status Recovery::apply(Lock& lock, const JournalRecord& record) {
  Store& store = *store_;
  const auto for_each_leaf = [&](SectorRange rest, const auto& change) -> Status {
    while (!rest.empty()) {
      const Result<Node*> leaf = store.tree.find_leaf(lock, rest.begin);
      TRY(leaf);
      change(**leaf, rest.intersect((*leaf)->range));
      rest.begin = (*leaf)->range.end;
    }
    return {};
  };
  if (const auto* extent = std::get_if<Extent>(&record)) {
    TRY(for_each_leaf(extent->range, [&](Node& leaf, SectorRange part) {
      store.tree.insert(lock, leaf, extent->clipped(part));
    }));
  } else if (const auto* hidden = std::get_if<HiddenKeys>(&record)) {
    TRY(for_each_leaf(hidden->range, [&](const Node& leaf, SectorRange part) {
      store.blind.restore(lock, leaf, {part, hidden->are_counted});
    }));
  } else if (const auto* update = std::get_if<BucketUpdate>(&record)) {
    if (store.buckets.contains(update->bucket))
      store.buckets.restore(lock, update->bucket, update->record);
    store.buckets.catch_up_clock(lock, update->record);
  } else if (const auto* count = std::get_if<DirtyCount>(&record)) {
    if (VolumeRecord* volume = store.volumes.find(lock, count->volume)) {
      volume->dirty = std::min(count->sectors, VolumeId::kLongest);
    }
  } else if (const auto* mark = std::get_if<UnflushedMark>(&record)) {
    store.unflushed.restore(lock, *mark);
  } else if (const auto* flushed = std::get_if<BackingFlushed>(&record)) {
    store.unflushed.restore(lock, *flushed);
  } else {
    std::visit(
        [&](const auto& change) {
          if constexpr (requires { store.volumes.restore(lock, change); })
            store.volumes.restore(lock, change);
        },
        record);
  }
  return {};
}

void Recovery::start_empty() {
  Superblock superblock = assembly_.superblock;
  superblock.checkpoint = {.journal_salt = runtime_.random()};
  superblock.may_hold_dirty = false;
  superblock.emptied = true;
  store_.reset();
  store_ = std::make_unique<Store>(runtime_, settings_, superblock, assembly_.members,
                                   options_.on_change);
  replay_ = {};
  has_staged_records_ = false;
  store_->journal.resume(Lock(store_->env.metadata), {.seed = superblock.journal_seed()});
  doubted_clean_ = {};
  believed_dirty_ = {};
  believed_dirty_.add(kWholeIndex);
  started_empty_ = true;
}

void Recovery::complete_last_commit(size_t device, ByteRange place, Bytes bytes) const {
  for (const MemberWrite& pending : replay_.tail_writes) {
    const auto written = ByteRange::at(pending.write.offset, size_of(pending.write.data));
    if (pending.device != device || !written.overlaps(place)) continue;
    const ByteRange part = written.intersect(place);
    copy_bytes(slice(bytes, place, part), slice(pending.write.data, written, part));
  }
}

Status Recovery::secure(bool repairing) {
  if (is_secure_) return {};
  Store& store = *store_;
  disowned_notes_.review(assembly_.superblock,
                         {assembly_.members[0] != nullptr, assembly_.members[1] != nullptr});
  store.superblocks.observe(std::bind_front(&DisownedNotes::follow, &disowned_notes_));
  if (has_staged_records_ && !runtime_.upholds(Rule::kFlushStagedData)) replay_ = {};
  if (runtime_.upholds(Rule::kSecureTail)) TRY(store.devices.write_durably(replay_.tail_writes));
  replay_ = {};
  TRY(store.superblocks.update([&](Superblock& superblock) {
    superblock.in_use = true;
    if (superblock.next_run == 0) superblock.next_run = draw_run(runtime_);
    superblock.repairing = repairing;
    if (gives_up_dirty()) superblock.gave_up_dirty = superblock.has_just_given_up = true;
  }));
  // It might seem to follow on from the entries that this start commits.
  if (is_stage_rejected_) release_last_stage();
  if (!repairing) create_stage(store.superblocks.get().next_run);
  if (has_staged_records_) {
    Lock lock(store.env.metadata);
    Staged::note_merging(last_stage_->bytes(), store.journal.open_sequence(lock));
    TRY(store.journal.commit(lock));
  }
  is_secure_ = true;
  return {};
}

Status Recovery::activate(bool repairing) {
  if (active_) return {};
  TRY(secure(repairing));
  Store& store = *store_;
  {
    const Lock lock(store.env.metadata);
    for (size_t device = 0; device < kMaxDevices; ++device) {
      if (store.devices.present(device)) store.allocator.take_stock(lock, device);
    }
  }

  // An unreadable leaf with dirty data may keep keys from being dropped or saved. A retired cache
  // believes none of those, and still has the rest of the dirty data to give.
  const auto retire = [&](const Error& error) {
    store.devices.fail(error.during("recovering the cache").message);
    active_ = true;
    return Status();
  };
  if (const Status dropped = drop_untrue_keys(); !dropped) {
    if (!repairing) return retire(dropped.error());
    return Error{dropped.error().code,
                 fmt::format("cannot recover the cache: {}. {}", dropped.error().message,
                             way_out_of_loss(assembly_))};
  }
  const std::string location = notes_.location();
  // A stage that is missing stands for losses too.
  const Stage& stage = store.journal.stage();
  const uint32_t boot =
      stage.exists() || stage.has_losses(Lock(store.env.metadata)) ? notes_.boot() : 0;
  bool may_be_in_next_session = false;  // Then a retirement's note would be void.
  const auto next_session = [&](Superblock& superblock) {
    may_be_in_next_session = true;
    ++superblock.session;
    superblock.run = std::exchange(superblock.next_run, 0);
    superblock.boot = boot;
    superblock.user = geteuid();
    superblock.notes_location = location.size() <= kLongestNotesLocation ? location : "";
    superblock.distrust = Distrust::kNothing;
    superblock.may_hold_snapshots = false;
  };
  // A checkpoint also replaces whatever had a damaged copy.
  const bool needs_checkpoint = !doubted_clean_.empty() || !healed_.empty() || doubts_evidence_;
  const Status begun = needs_checkpoint ? store.checkpointer.checkpoint(next_session)
                                        : store.superblocks.update(next_session);
  if (!begun) return repairing || may_be_in_next_session ? begun : retire(begun.error());
  store.journal.stage().enable(Lock(store.env.metadata));
  // The new session has made both void already.
  release_last_stage();
  const Superblock& last = assembly_.superblock;
  if (has_note_) notes_.remove(RetirementNote::name_for(last.uuid, last.run)).ignore();
  whole_index_.add(kWholeIndex);
  recovered_ = true;
  untouched_.add(kWholeIndex);
  store.devices.forgive_reads(false);
  active_ = true;
  return {};
}

Status Recovery::drop_untrue_keys() {
  Store& store = *store_;
  for (const SectorRange range : doubted_clean_.ranges()) TRY(store.map.erase_clean(range));
  RangeSet void_ranges;
  void_ranges.add(kWholeIndex);
  RangeSet of_no_volume;
  if (assembly_.superblock.may_hold_snapshots && runtime_.upholds(Rule::kDropOldSnapshots))
    of_no_volume.add(kWholeIndex);
  store.volumes.for_each(Lock(store.env.metadata), [&](const VolumeRecord& volume) {
    of_no_volume.remove(volume.id.span());
  });
  for (const SectorRange range : believed_dirty_.ranges()) void_ranges.remove(range);
  void_ranges.add(of_no_volume);
  for (const SectorRange range : void_ranges.ranges()) TRY(store.map.erase_dirty(range));

  Lock lock(store.env.metadata);
  for (const UnflushedMark& mark : store.unflushed.marks(lock)) {
    TRY(store.journal.wait_for_room(lock));
    store.unflushed.clear_marks(lock, VolumeId::at(mark.range.begin));
  }
  return store.journal.commit(lock);
}

}  // namespace bcache
