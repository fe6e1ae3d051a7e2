#include "engine/store/retirement.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/format/notes.h"

namespace bcache {
namespace {

constexpr Duration kRescueInterval = std::chrono::seconds(5);

}  // namespace

Retirement::Retirement(Store& store, NoteStore& notes, Rescuer rescuer)
    : store_(store), notes_(notes), rescuer_(std::move(rescuer)) {
  left_behind_.add(kWholeIndex);
}

void Retirement::resume(const RangeSet& believed_dirty, const RangeSet& untouched) {
  const std::lock_guard turn(recording_);
  believe_only(believed_dirty);
  untouched_ = untouched;
}

void Retirement::begin_writing(VolumeId volume) {
  const std::lock_guard turn(recording_);
  if (!untouched_.overlaps(volume.span())) return;
  untouched_.remove(volume.span());
  if (!announced_) return;
  lapse_evidence();
  // Should this fail, the next start may take our writes for those of others, and refuse.
  if (clean_disowned_) record(Distrust::kClean, left_behind_);
}

// Clean data is disowned anyway, so only dirty volumes are worth sparing. Under `recording_`.
void Retirement::lapse_evidence() {
  const Lock lock(store_.env.metadata);
  RangeSet spared;
  store_.volumes.for_each(lock, [&](const VolumeRecord& volume) {
    if (volume.dirty && untouched_.contains(volume.id.span())) spared.add(volume.id.span());
  });
  untouched_ = std::move(spared);
  store_.volumes.lapse_evidence(lock, untouched_);
}

void Retirement::believe_only(const RangeSet& ranges) {
  const Lock lock(mutex_);
  left_behind_ = ranges;
}

bool Retirement::record(Distrust distrust, const RangeSet& kept) {
  const Superblock superblock = store_.superblocks.get();
  const uint64_t committed = store_.journal.durable_sequence(Lock(store_.env.metadata));
  const Status noted =
      notes_.put(RetirementNote::name_for(superblock.uuid, superblock.run),
                 RetirementNote{superblock.session, committed, kept, untouched_}.encode(
                     store_.env.checksum_seed));
  // Without the note, that level would only make the next start refuse.
  const bool written = (noted || distrust != Distrust::kAsNoted) &&
                       store_.superblocks.update_failed_cache([&](Superblock& next) {
                         next.distrust = std::max(next.distrust, distrust);
                         next.checkpoint.committed = committed;
                       });
  if (!noted && !written && !announced_) {
    store_.env.runtime.log(Severity::kError, "cannot record the retirement, so writes will fail: " +
                                                 noted.error().message);
  }
  return noted || written;
}

// Returns whether that is on record.
bool Retirement::disown_clean(bool again) {
  if (clean_disowned_ || (announced_ && !again)) return clean_disowned_;
  const std::lock_guard turn(recording_);
  if (clean_disowned_ || (announced_ && !again)) return clean_disowned_;
  if (!announced_) {
    store_.env.runtime.log(Severity::kError,
                           "retiring the cache: " + store_.devices.failure().message);
  }
  lapse_evidence();
  const bool recorded = record(Distrust::kClean, left_behind_);
  if (recorded && !store_.volumes.holds_only_copies(Lock(store_.env.metadata))) narrow({}, {});
  clean_disowned_ = recorded;
  announced_ = true;
  return recorded;
}

// Records that within `span` only `kept` is left behind, and nothing of a volume that is clean.
// Under `recording_`.
bool Retirement::narrow(SectorRange span, const RangeSet& kept) {
  RangeSet after = kept;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if ((!volume.dirty && !volume.thin) || volume.id.span() == span) return;
    for (const SectorRange range : left_behind_.within(volume.keys())) after.add(range);
  });
  if (after == left_behind_) return true;
  if (!record(after.empty() ? Distrust::kEverything : Distrust::kAsNoted, after) &&
      store_.superblocks.get().may_hold_dirty) {
    return false;
  }
  believe_only(after);
  if (after.empty()) {
    store_.env.runtime.log(Severity::kNotice,
                           "the backing is complete, and requests now pass through to it");
  }
  return true;
}

Retirement::Rescue& Retirement::rescue_of(VolumeId volume) {
  const Lock lock(mutex_);
  return rescues_[volume];
}

void Retirement::await_first_attempt(VolumeId volume) {
  Rescue& rescue = rescue_of(volume);
  if (rescue.attempted) return;
  const std::lock_guard turn(rescue.gate);
  if (!rescue.attempted) attempt(volume, rescue);
}

// Under the rescue's gate.
void Retirement::attempt(VolumeId volume, Rescue& rescue) {
  Lock lock(store_.env.metadata);
  const VolumeRecord* stored = store_.volumes.find(lock, volume);
  const VolumeRecord record = stored != nullptr ? *stored : VolumeRecord{.id = volume};
  lock.unlock();

  bool is_put_off = false;
  if (disown_clean(true)) {
    RangeSet before;
    for (const SectorRange range : left_behind(record.keys())) before.add(range);
    const Rescued rescued =
        before.empty() || (!record.dirty && !record.thin) ? Rescued() : rescuer_(record, before);
    is_put_off = rescued.is_put_off;
    const RangeSet& after = rescued.left_behind;
    const std::lock_guard turn(recording_);
    const bool recorded = narrow(volume.span(), after);
    if (recorded) rescue.saved_all_writes = !rescued.leaves_unsaved_writes;
    if (recorded && !is_put_off && !after.empty() && (after != before || !rescue.attempted)) {
      Sector left;
      for (const SectorRange range : after.within(record.sectors())) left += range.length();
      store_.env.runtime.log(
          Severity::kNotice,
          fmt::format("requests now pass through, but dirty data within {} is out of reach, and "
                      "gives I/O errors until the cache is back",
                      human_size(to_bytes(left))));
    }
  }
  rescue.next_attempt = store_.env.runtime.now() + kRescueInterval;
  rescue.attempted = !is_put_off;
}

Error Retirement::refusal() const {
  return store_.devices.failure().during("dirty data is out of reach on the retired cache");
}

std::vector<SectorRange> Retirement::left_behind(SectorRange range) const {
  const Lock lock(mutex_);
  return left_behind_.within(range);
}

// The device may still have dirty keys that are gone from memory. They are never older than the
// last flush, since `check_saved` waits for those.
bool Retirement::may_be_dirty(SectorRange range) {
  return std::ranges::any_of(left_behind(range), [&](SectorRange part) {
    std::vector<Extent> dirty;
    return !store_.map.lookup(part, dirty, {.dirty_only = true, .limit = 1}) || !dirty.empty();
  });
}

Status Retirement::check_write(SectorRange range) {
  if (!disown_clean(false)) return refusal();
  if (may_be_dirty(range)) await_first_attempt(VolumeId::at(range.begin));
  return may_be_dirty(range) ? refusal() : Status();
}

Status Retirement::commit_through(uint64_t sequence, SectorRange range) {
  Lock lock(store_.env.metadata);
  Journal& journal = store_.journal;
  if (!store_.devices.failed() &&
      (!journal.enabled(lock) || journal.commit_through(lock, sequence)))
    return {};
  lock.unlock();
  return check_saved(range);
}

Status Retirement::commit_dirty(SectorRange range) {
  Lock lock(store_.env.metadata);
  const uint64_t sequence = store_.map.last_dirty_change(lock);
  if (sequence != store_.journal.open_sequence(lock)) {
    store_.journal.needs_staging(lock);
    store_.journal.try_stage(lock);
  }
  lock.unlock();
  return commit_through(sequence, range);
}

Status Retirement::stage(SectorRange range) {
  const bool is_staged = store_.journal.try_stage(Lock(store_.env.metadata));
  return is_staged ? Status() : commit_through(UINT64_MAX, range);
}

Status Retirement::check_saved(SectorRange range) {
  if (!disown_clean(false)) return refusal();
  const auto is_at_stake = [&] {
    return std::ranges::any_of(left_behind(range), [&](SectorRange part) {
      return store_.map.has_uncommitted_change(part);
    });
  };
  if (!store_.map.has_uncommitted_change(range)) return {};
  const VolumeId volume = VolumeId::at(range.begin);
  await_first_attempt(volume);
  return rescue_of(volume).saved_all_writes || !is_at_stake() ? Status() : refusal();
}

Status Retirement::finish(VolumeId volume) {
  await_first_attempt(volume);
  return check_saved(volume.span());
}

Status Retirement::drain(VolumeId volume) {
  Rescue& rescue = rescue_of(volume);
  const std::lock_guard turn(rescue.gate);
  attempt(volume, rescue);
  return left_behind(volume.span()).empty() ? Status() : refusal();
}

Duration Retirement::step() {
  return !store_.devices.failed() || disown_clean(true) ? kUntilWoken : kRescueInterval;
}

Duration Retirement::step(VolumeId volume) {
  if (left_behind(volume.span()).empty()) return kUntilWoken;
  Rescue& rescue = rescue_of(volume);
  const std::unique_lock turn(rescue.gate, std::try_to_lock);
  if (!turn) return kRescueInterval;
  if (const TimePoint now = store_.env.runtime.now(); now < rescue.next_attempt)
    return rescue.next_attempt - now;
  attempt(volume, rescue);
  return kAgain;
}

}  // namespace bcache
