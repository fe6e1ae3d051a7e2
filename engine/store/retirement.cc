#include "engine/store/retirement.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/format/notes.h"

namespace bcache {
namespace {

constexpr Duration kRescueInterval = std::chrono::seconds(5);

}  // namespace

Retirement::Retirement(Environment& env, CacheDevices& devices, SuperblockStore& superblocks,
                       Journal& journal, VolumeTable& volumes, NoteStore& notes, Rescuer rescuer)
    : env_(env),
      devices_(devices),
      superblocks_(superblocks),
      journal_(journal),
      volumes_(volumes),
      notes_(notes),
      rescuer_(std::move(rescuer)) {
  left_behind_.add(kWholeIndex);
}

void Retirement::believe_only(const RangeSet& ranges) {
  const Lock lock(mutex_);
  left_behind_ = ranges;
}

bool Retirement::record(Distrust distrust, const RangeSet& kept) {
  const Superblock superblock = superblocks_.get();
  const uint64_t committed = journal_.durable_sequence(Lock(env_.metadata));
  const Status noted =
      notes_.put(RetirementNote::name_for(superblock.uuid, superblock.run),
                 RetirementNote{superblock.session, committed, kept}.encode(env_.checksum_seed));
  // Without the note, that level would only make the next start refuse.
  const bool written = (noted || distrust != Distrust::kAsNoted) &&
                       superblocks_.update_failed_cache([&](Superblock& next) {
                         next.distrust = std::max(next.distrust, distrust);
                         next.checkpoint.committed = committed;
                       });
  if (!noted && !written && !attempted_) {
    env_.runtime.log(Severity::kError,
                     "cannot record the retirement, so writes will fail: " + noted.error().message);
  }
  return noted || written;
}

void Retirement::attempt(bool again) {
  if (attempted_ && !again) return;
  const std::lock_guard turn(gate_);
  if (attempted_ && !again) return;
  if (!attempted_)
    env_.runtime.log(Severity::kError, "retiring the cache: " + devices_.failure().message);
  RangeSet before;
  {
    const Lock lock(mutex_);
    before = left_behind_;
  }
  if (!clean_disowned_) clean_disowned_ = record(Distrust::kClean, before);
  volumes_.lapse_evidence(Lock(env_.metadata));

  RangeSet after;
  std::set<VolumeId> saved;
  const std::vector<VolumeRecord> volumes = volumes_.all(Lock(env_.metadata));
  for (const VolumeRecord& volume : clean_disowned_ ? volumes : std::vector<VolumeRecord>()) {
    RangeSet ranges;
    for (const SectorRange range : before.within(volume.sectors())) ranges.add(range);
    const Rescued rescued =
        ranges.empty() || (!volume.dirty && !volume.thin) ? Rescued() : rescuer_(volume, ranges);
    after.add(rescued.left_behind);
    if (!rescued.leaves_unsaved_writes) saved.insert(volume.id);
  }

  const bool recorded =
      clean_disowned_ &&
      (after == before ||
       record(after.empty() ? Distrust::kEverything : Distrust::kAsNoted, after) ||
       !superblocks_.get().may_hold_dirty);
  if (recorded) {
    const Lock lock(mutex_);
    left_behind_ = after;
    saved_ = std::move(saved);
  }
  if (recorded && after != before) {
    env_.runtime.log(
        Severity::kNotice,
        after.empty() ? "the backing is complete, and requests now pass through to it"
                      : fmt::format("requests now pass through, but dirty data within {} is out of "
                                    "reach, and gives I/O errors until the cache is back",
                                    human_size(to_bytes(after.total()))));
  }
  next_attempt_ = env_.runtime.now() + kRescueInterval;
  attempted_ = true;
}

Error Retirement::refusal() const {
  return devices_.failure().during("dirty data is out of reach on the retired cache");
}

std::vector<SectorRange> Retirement::left_behind(SectorRange range) const {
  const Lock lock(mutex_);
  return left_behind_.within(range);
}

Status Retirement::commit(VolumeId volume) {
  Lock lock(env_.metadata);
  if (!devices_.failed() && (!journal_.enabled(lock) || journal_.commit(lock))) return {};
  lock.unlock();
  return check_flush(volume);
}

Status Retirement::check_write(SectorRange range) {
  attempt(false);
  return left_behind(range).empty() ? Status() : refusal();
}

Status Retirement::check_flush(VolumeId volume) {
  attempt(false);
  Lock lock(mutex_);
  const bool is_saved = saved_.contains(volume) || !left_behind_.overlaps(volume.span());
  lock.unlock();
  return is_saved ? Status() : refusal();
}

Status Retirement::drain(VolumeId volume) {
  attempt(true);
  return check_write(volume.span());
}

Duration Retirement::step() {
  if (!devices_.failed()) return kUntilWoken;
  {
    const std::lock_guard turn(gate_);
    if (left_behind(kWholeIndex).empty()) return kUntilWoken;
    if (const TimePoint now = env_.runtime.now(); attempted_ && now < next_attempt_)
      return next_attempt_ - now;
  }
  attempt(true);
  return kAgain;
}

}  // namespace bcache
