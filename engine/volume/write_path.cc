#include "engine/volume/write_path.h"

namespace bcache {
namespace {

constexpr int kAttemptsUnderFailingFlushes = 3;
constexpr int kCollectionsPerWrite = 4;
// How long a change that would rather go to the backing waits for writeback to leave its range.
constexpr Duration kPatienceWithWriteback = std::chrono::seconds(5);
// A longer write may outlast an optional request's patience on a link that is merely slow, and
// would then be sent twice.
constexpr ByteCount kLongestOptionalOverflow = 1_MiB;

ExtentKind zero_kind(const Change& change) {
  const bool may_trim = change.flags.may_trim || change.kind == Change::Kind::kTrim;
  return may_trim ? ExtentKind::kHole : ExtentKind::kZero;
}

}  // namespace

Change Change::from(Sector position) const {
  Change rest = *this;
  rest.range.begin = position;
  if (kind == Kind::kWrite) rest.data = slice(data, range, rest.range);
  return rest;
}

WritePath::WritePath(Environment& env, CacheDevices& devices, ExtentMap& map,
                     Retirement& retirement, BackingLink& link, BackingFlusher& flusher,
                     Epochs* epochs, Counters<VolumeCounter>& counters, Hooks hooks)
    : env_(env),
      devices_(devices),
      map_(map),
      retirement_(retirement),
      link_(link),
      flusher_(flusher),
      epochs_(epochs),
      counters_(counters),
      hooks_(std::move(hooks)) {}

Result<bool> WritePath::apply(const Change& change, Route route) {
  if (!devices_.failed()) {
    Result<bool> absorbed =
        epochs_ != nullptr ? follow_in_turn(change, route) : follow(change, route);
    if (absorbed || !devices_.failed()) return absorbed;
  }
  TRY(pass_through(change));
  return false;
}

Result<bool> WritePath::follow(const Change& change, Route route) {
  if (route == Route::kAbsorbOrFail) {
    TRY(absorb_or_fail(change));
    return true;
  }
  if (route == Route::kThrough || route == Route::kAround) {
    TRY(send(change, route == Route::kThrough));
    return false;
  }

  std::optional<Status> sent = route == Route::kAroundOrAbsorb ? try_around(change) : std::nullopt;
  if (sent && *sent) return false;
  if (change.kind == Change::Kind::kTrim && !sent) {
    TRY(trim_without_backing(change));
    return true;
  }
  if (change.kind == Change::Kind::kTrim && is_an_answer(sent->error())) {
    flusher_.note_failed_write(change.range);
    return sent->error();
  }

  const Result<Sector> reached = absorb(change);
  if (reached && *reached == change.range.end) return true;
  Result<bool> absorbed = reached ? overflow(change.from(*reached), sent) : reached.error();
  if (absorbed && *absorbed) return true;
  if (sent && !*sent) flusher_.note_failed_write(change.range);
  if (absorbed && route == Route::kAbsorb)
    counters_.add(VolumeCounter::kBypassedFull, size_of(change.from(*reached).data));
  return absorbed;
}

Result<bool> WritePath::follow_in_turn(Change change, Route route) {
  if (route == Route::kAbsorb || route == Route::kAroundOrAbsorb) {
    if (change.kind == Change::Kind::kTrim) change.range = worth_trimming(change.range);
    if (change.range.empty()) return true;
    const Result<Sector> reached = absorb_as_epochs_leave(change);
    TRY(reached);
    if (*reached == change.range.end) return true;
    change = change.from(*reached);
    // A trim is only a hint, and the backing takes whole blocks.
    if (change.kind == Change::Kind::kTrim) change.range = link_.trimmable(change.range);
    if (change.range.empty()) return true;
    flusher_.flush_when_quiet();
  }
  TRY(epochs_->await_turn());
  TRY(send(change, route == Route::kThrough));
  if (route == Route::kAbsorb) counters_.add(VolumeCounter::kBypassedFull, size_of(change.data));
  return false;
}

// A trim is only a hint. In an epoch it becomes zeroes, and those of a part of a large write unit
// would cost an upload of all of it.
SectorRange WritePath::worth_trimming(SectorRange range) {
  constexpr Sector kLargeUnit = to_sectors(64_KiB);
  constexpr size_t kMostHoles = 64;
  const RunShape shape{link_.write_grid(), link_.sectors()};
  if (shape.grid.unit >= kLargeUnit || link_.info().is_object_store)
    range = shape.whole_units(range);
  std::vector<Extent> known;
  if (range.empty() || !map_.lookup(range, known, {.limit = kMostHoles})) return range;
  std::erase_if(known,
                [](const Extent& key) { return key.dirty || key.kind != ExtentKind::kHole; });
  return gaps_between(known, range).empty() ? SectorRange() : range;
}

// As `absorb`, but waits for the room that epochs leave. If those that were there have all gone and
// there is still none, waiting for more is no use: the cache is full of something else.
Result<Sector> WritePath::absorb_as_epochs_leave(Change change) {
  Result<Sector> reached = absorb(change);
  if (!reached || *reached == change.range.end) return reached;
  hooks_.changed(true);
  for (Range<uint64_t> left = epochs_->waiting();; ++left.begin) {
    // The cache may be full only of overwritten data, which collection has not yet come to.
    reached = absorb_with_collections(change = change.from(*reached));
    if (!reached || *reached == change.range.end || left.empty()) return reached;
    TRY(epochs_->send_through(left.begin));
  }
}

// Places a change that the cache has no room for, and says whether it was absorbed after all.
// `sent` is the outcome of the one brief attempt at the backing, once that has been made.
Result<bool> WritePath::overflow(Change change, std::optional<Status>& sent) {
  hooks_.changed(true);
  if (!sent && link_.health().answers() && size_of(change.data) <= kLongestOptionalOverflow)
    sent = try_send(change, kPatienceWithWriteback);
  if (sent && *sent) return false;

  // The cache may be full only of overwritten data, which collection has not yet come to.
  if (sent || !link_.health().answers()) {
    const Result<Sector> reached = absorb_with_collections(change);
    TRY(reached);
    if (*reached == change.range.end) return true;
    // A backing that was only slow, or out of reach for a moment, gets its time now.
    if (sent && is_an_answer(sent->error())) return sent->error();
    change = change.from(*reached);
  }
  flusher_.flush_when_quiet();
  TRY(send(change, false));
  return false;
}

// Nothing if the change is better not sent.
std::optional<Status> WritePath::try_around(const Change& change) {
  if (!link_.health().answers()) return std::nullopt;
  if (change.kind == Change::Kind::kTrim) return try_send(change, kPatienceWithWriteback);
  // Going around dirty data costs a flush of the backing, which only a trim is worth.
  return overlaps_dirty(change.range) ? std::nullopt : try_send(change, Duration());
}

// Does not wait long for the backing. Nothing if writeback holds the range for over `patience`.
std::optional<Status> WritePath::try_send(const Change& change, Duration patience) {
  const std::optional<RangeLocks::Claim> against_writeback = link_.try_lock(change.range, patience);
  if (!against_writeback) return std::nullopt;
  Status sent = send_locked(change, false, Urgency::kOptional);
  flusher_.flush_when_quiet();
  hooks_.changed(false);
  return sent;
}

bool WritePath::overlaps_dirty(SectorRange range) {
  std::vector<Extent> dirty;
  return !map_.lookup(range, dirty, {.dirty_only = true, .limit = 1}) || !dirty.empty();
}

// Returns how far it got before the cache would take no more.
Result<Sector> WritePath::absorb(const Change& change) {
  const Result<bool> announced = hooks_.announce_dirty();
  TRY(announced);
  if (!*announced) return change.range.begin;
  // An unaligned write of the longest atomic length spans one sector more.
  const Sector atomic = to_sectors(kAtomicWrite);
  SectorRange rest = change.range;
  while (!rest.empty()) {
    const bool is_write = change.kind == Change::Kind::kWrite;
    const SectorRange part =
        is_write && rest.length() > atomic + Sector(1) ? rest.first(atomic) : rest;
    const Status status = absorb_part(change, part);
    hooks_.changed(false);
    if (!status && status.error().code == ENOSPC) break;
    TRY(status);
    rest.begin = part.end;
  }
  return rest.begin;
}

Status WritePath::absorb_part(const Change& change, SectorRange part) {
  const auto write_to = [&](auto& target) {
    return change.kind == Change::Kind::kWrite
               ? target.write_dirty(part, slice(change.data, change.range, part), change.client)
               : target.write_dirty_zero(part, zero_kind(change));
  };
  return epochs_ != nullptr ? write_to(*epochs_) : write_to(map_);
}

// A trim is only a hint. Dirty data in its range becomes a hole, which frees its space; to make one
// of the rest might cost a backing that cannot punch holes a write of it all.
Status WritePath::trim_without_backing(const Change& change) {
  const auto punch = [](const Lock& /*lock*/, Extent& extent) {
    extent = {.range = extent.range, .kind = ExtentKind::kHole, .dirty = true};
    return true;
  };
  return map_.edit(change.range, punch, true);
}

// As `absorb`, but collects garbage for as long as that makes room.
Result<Sector> WritePath::absorb_with_collections(Change change) {
  for (int collections = 0;;) {
    Result<Sector> reached = absorb(change);
    if (!reached || *reached == change.range.end) return reached;
    collections = *reached == change.range.begin ? collections + 1 : 0;
    if (collections > kCollectionsPerWrite || !hooks_.make_room()) return reached;
    change = change.from(*reached);
  }
}

Status WritePath::absorb_or_fail(const Change& change) {
  const Result<Sector> reached = absorb_with_collections(change);
  if (!reached || *reached == change.range.end) return reached.status();
  hooks_.changed(true);
  return Error{ENOSPC, "the cache is full: trim or remove a thin volume, or grow the cache"};
}

Status WritePath::send(const Change& change, bool cache_it) {
  const RangeLocks::Claim against_writeback = link_.lock(change.range);
  return send_locked(change, cache_it, Urgency::kClient);
}

Status WritePath::send_locked(const Change& change, bool cache_it, Urgency urgency) {
  // The cached copy is all that there is, and must not go for a write that is sure to fail.
  if (link_.is_offline()) return BackingLink::offline_error();
  const Result<bool> has_dirty = map_.prepare_backing_write(change.range);
  TRY(has_dirty);
  // A write of part of a sector takes the rest from dirty data. A piece of an earlier write must
  // not reach the backing while a crash could still lose the whole.
  if (*has_dirty) TRY(map_.make_durable(change.range));
  uint64_t flush_failures = 0;
  TRY(change_backing(change, urgency, flush_failures));

  if (*has_dirty) {
    if (env_.runtime.upholds(Rule::kFlushBeforeDroppingDirty)) TRY(flusher_.flush());
    if (flusher_.failures() != flush_failures) {
      return Error{EIO, "a flush of the backing failed, and may have dropped the write"};
    }
    TRY(map_.erase_dirty(change.range));
  }
  if (cache_it && change.kind != Change::Kind::kTrim) {
    // The write has succeeded, whether or not the cache takes it.
    (change.kind == Change::Kind::kWrite
         ? map_.write_clean(change.range, change.data,
                            {Origin::Cause::kWrite, change.range, change.client}, flush_failures)
         : map_.write_clean_zero(change.range, zero_kind(change), flush_failures))
        .ignore();
    hooks_.changed(false);
  }
  return {};
}

Status WritePath::change_backing(const Change& change, Urgency urgency, uint64_t& flush_failures) {
  for (int attempt = 1;; ++attempt) {
    flush_failures = flusher_.failures();
    Status status =
        change.kind == Change::Kind::kWrite  ? link_.write(change.range, change.data, urgency)
        : change.kind == Change::Kind::kZero ? link_.zero(change.range, change.flags, urgency)
                                             : link_.trim(change.range, urgency);
    // Even a failed one may have changed something. If the cache takes it after all, writeback sees
    // to the flush.
    const FlushDebt debt = status                          ? FlushDebt::kOwed
                           : urgency == Urgency::kOptional ? FlushDebt::kNone
                                                           : FlushDebt::kDoubtful;
    if (flusher_.note_write(change.range, debt, flush_failures) || !status) return status;
    if (attempt == kAttemptsUnderFailingFlushes) {
      return Error{EIO, "flushes of the backing keep failing, and may have dropped the write"};
    }
  }
}

Status WritePath::pass_through(const Change& change) {
  // Sent there, it would leave a flush owing that no one can do.
  if (link_.is_offline()) return BackingLink::offline_error();
  const bool waits_for_all = epochs_ != nullptr && env_.runtime.upholds(Rule::kRescueInTurn);
  TRY(retirement_.check_write(waits_for_all ? link_.volume().span() : change.range));
  if (waits_for_all) TRY(epochs_->await_turn_after_rescue());
  counters_.add(VolumeCounter::kBypassedFailed, size_of(change.data));
  const RangeLocks::Claim against_rescue = link_.lock(change.range);
  uint64_t flush_failures = 0;
  return change_backing(change, Urgency::kClient, flush_failures);
}

}  // namespace bcache
