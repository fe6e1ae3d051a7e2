#include "engine/identity/sentry.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/identity/clean_samples.h"
#include "engine/identity/witnesses.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr Duration kSentryInterval = 1s;
// The trickle is briskest after a start at which only a sample spoke for the clean data. It slows
// with every check, since a remote backing charges for them.
constexpr Duration kFirstDataCheck = 5s;
constexpr Duration kVouchedDataCheck = 1min;
constexpr Duration kSlowestDataCheck = 10min;
constexpr int kChecksToDoubleInterval = 32;
constexpr Sector kDataPerCheck = to_sectors(1_MiB);
constexpr size_t kExtentsPerCheck = 256;

}  // namespace

Sentry::Sentry(Store& store, const Retirement& retirement, BackingLink& link,
               BackingFlusher& flusher, RangeLocks& writes, Acquaintance acquaintance)
    : store_(store),
      link_(link),
      flusher_(flusher),
      writes_(writes),
      stamps_(std::move(acquaintance.stamps)),
      whole_sectors_(link.sectors().first(to_sectors(link.size()))),
      keeper_(store, retirement, whole_sectors_, acquaintance.flushed),
      vouched_(acquaintance.vouched),
      next_step_(store.env.runtime.now() + kSentryInterval),
      next_stamp_check_(store.env.runtime.now() + stamps_.interval),
      next_data_check_(store.env.runtime.now() + (vouched_ ? kVouchedDataCheck : kFirstDataCheck)),
      data_check_interval_(vouched_ ? kVouchedDataCheck : kSentryInterval),
      // Each run begins somewhere else, so that short ones too come to see all of it.
      cursor_(whole_sectors_.begin +
              Sector(store.env.runtime.random() % (whole_sectors_.length().value + 1))) {}

Duration Sentry::step() {
  if (store_.devices.failed()) return kUntilWoken;
  const TimePoint now = store_.env.runtime.now();
  if (now < next_step_) return next_step_ - now;
  next_step_ = now + kSentryInterval;
  if (disputed_) return kSentryInterval;

  // If it fails, it is tried again at the next step.
  if (needs_survey_) survey().ignore();
  const EvidenceKeeper::Moment moment = keeper_.now();
  if (std::exchange(changes_at_last_step_, moment.changes) == moment.changes) {
    keeper_.publish();
    if (stamps_.can_be_watched() && now >= next_stamp_check_) {
      next_stamp_check_ = now + stamps_.interval;
      moment.stamp ? check_stamp() : take_stamp();
    }
  }
  if (now >= next_data_check_ && !link_.serves_misses()) check_clean_data(now);
  return kSentryInterval;
}

void Sentry::rest() {
  keeper_.publish();
  if (stamps_.can_be_watched()) take_stamp();
}

void Sentry::finish() {
  // After a failure the witnesses allow both values, and there is no stamp.
  if (!keeper_.now().flushed) flusher_.flush().ignore();
  keeper_.publish();
  take_stamp();
}

// A stamp that still stands is kept, so that the next start sees what others did meanwhile.
void Sentry::take_stamp() {
  const EvidenceKeeper::Moment moment = keeper_.now();
  if (moment.stamp || !moment.flushed || disputed_ || needs_survey_) return;
  keeper_.set_stamp(stamps_.read(StampSource::Reading::kDurable), moment);
}

void Sentry::check_stamp() {
  const EvidenceKeeper::Moment before = keeper_.now();
  if (!before.stamp) return;
  const Stamp found = stamps_.read(StampSource::Reading::kAsItIs);
  const EvidenceKeeper::Moment after = keeper_.now();
  if (after.changes != before.changes || after.stamp != before.stamp) return;
  if (stamp_contradicts(before.stamp, found)) note_foreign_change("it has been modified");
}

Result<uint64_t> Sentry::before_change(const BackingChange& change) {
  if (!disputed_ && stamps_.can_be_watched()) check_stamp();
  if (disputed_) return Error{ESTALE, dispute()};
  return keeper_.before_change(change);
}

void Sentry::check_clean_data(TimePoint now) {
  data_check_interval_ = std::min(
      data_check_interval_ + data_check_interval_ / kChecksToDoubleInterval, kSlowestDataCheck);
  next_data_check_ = now + data_check_interval_;
  // A disk that nobody uses is left to spin down.
  const uint64_t requests = store_.devices.requests();
  if (std::exchange(requests_at_last_check_, requests) == requests &&
      data_check_interval_ == kSlowestDataCheck) {
    return;
  }

  for (const Sector from : {cursor_, whole_sectors_.begin}) {
    std::vector<Extent> extents;
    const Result<Sector> reached =
        store_.map.lookup({from, whole_sectors_.end}, extents, {.limit = kExtentsPerCheck});
    cursor_ = reached ? *reached : whole_sectors_.end;
    const auto clean = std::ranges::find_if(
        extents, [](const Extent& extent) { return !extent.dirty && extent.has_data(); });
    if (clean == extents.end()) {
      if (cursor_ < whole_sectors_.end) return;
      continue;
    }
    const SectorRange window =
        SectorRange{clean->range.begin, extents.back().range.end}.first(kDataPerCheck);
    cursor_ = window.end;
    // One bad read is not to cost the cache its data.
    if (!find_contradiction(window)) return;
    if (const std::optional<ByteCount> offset = find_contradiction(window)) {
      note_foreign_change(
          fmt::format("its content at offset {} differs from the cached copy", offset->value));
    }
    return;
  }
}

// Nothing if that cannot be told, as when a client writes there meanwhile.
std::optional<ByteCount> Sentry::find_contradiction(SectorRange window) {
  RangeLocks::Claim watch = writes_.watch(window);
  const uint64_t flush_failures = flusher_.failures();
  std::vector<Extent> extents;
  if (!store_.map.lookup(window, extents)) return std::nullopt;
  // Clean keys over unflushed writes are true only as long as the backing keeps those.
  std::erase_if(extents, [&](const Extent& extent) {
    return extent.dirty || store_.unflushed.is_unflushed(Lock(store_.env.metadata), extent.range);
  });
  if (extents.empty()) return std::nullopt;
  Probe probe{{extents.front().range.begin, extents.back().range.end}};
  if (!read_probes(store_.env.runtime, link_, {&probe, 1}, 1, {})) return std::nullopt;
  Testimony testimony;
  for (const Extent& extent : extents)
    compare_with_clean(extent, store_.env.data_seed(), probe, testimony);
  if (!testimony.contradiction || flusher_.failures() != flush_failures || !watch.secure())
    return std::nullopt;
  return testimony.contradiction;
}

void Sentry::note_foreign_change(const std::string& sign) {
  Lock lock(store_.env.metadata);
  VolumeRecord* record = store_.volumes.find(lock, link_.volume());
  if (record == nullptr || record->disputed || store_.devices.failed()) return;
  const bool is_dirty = static_cast<bool>(record->dirty);
  record->disputed = is_dirty;
  if (!is_dirty) record->evidence.lapse();
  std::string message = fmt::format("something else has changed {} while it was being served ({})",
                                    describe_backing(*record), sign);
  lock.unlock();

  if (is_dirty) {
    message +=
        ", so nothing more is written to it, and the dirty data stays in the cache. If the change "
        "was harmless, run `bcachectl attach --force`. Otherwise stop the server; `bcachectl "
        "salvage` copies the data out, and `bcachectl detach --force` gives it up";
    const Lock own(mutex_);
    dispute_ = message;
    disputed_ = true;
  }
  store_.env.runtime.log(Severity::kError,
                         is_dirty ? message : message + ": dropping the clean data cached from it");
  Status dropped = store_.map.erase_clean(link_.volume().span());
  if (dropped) dropped = store_.checkpointer.checkpoint();
  if (!dropped) store_.map.give_up(dropped.error().during("dropping a changed backing's data"));
  needs_survey_ = !is_dirty;
}

Status Sentry::survey() {
  const RangeLocks::Claim no_changes = link_.lock(link_.sectors());
  TRY(flusher_.flush());
  Evidence evidence;
  if (stamps_.can_be_watched()) evidence.stamp = stamps_.read(StampSource::Reading::kDurable);
  evidence.witnesses = survey_witnesses(store_.env.runtime, link_);
  TRY(keeper_.replace(evidence));
  needs_survey_ = false;
  return {};
}

void Sentry::renew_evidence() {
  needs_survey_ = true;
  survey().ignore();
}

Status Sentry::accept_backing() {
  if (!disputed_) return {};
  TRY(survey());
  {
    const Lock lock(store_.env.metadata);
    if (VolumeRecord* record = store_.volumes.find(lock, link_.volume())) record->disputed = false;
  }
  TRY(store_.checkpointer.checkpoint());
  disputed_ = false;
  return {};
}

std::string Sentry::dispute() const {
  const Lock lock(mutex_);
  return disputed_ ? dispute_ : "";
}

}  // namespace bcache
