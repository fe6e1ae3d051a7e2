// A volume's administration and background work. Its requests are in volume.cc.
#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/store/store.h"
#include "engine/volume/volume.h"

namespace bcache {
namespace {

constexpr uint64_t kPinnedPercent = 50;
constexpr size_t kMostPins = 1024;
constexpr int kPinAttempts = 4;
constexpr size_t kExtentsPerMove = 256;
// Past this, dirty data would run into the limit before the controller saw an excess.
constexpr uint32_t kHighestTargetPercent = 50;
constexpr Duration kLongestRest = std::chrono::milliseconds(250);

}  // namespace

void Volume::allow_writes() {
  if (writable_.exchange(true)) return;
  claim_label().ignore();  // The first write tries again, and reports it.
  note_change(true);
}

Status Volume::prefetch(ByteRange bytes, const Progress& progress) {
  if (thin_ || bytes.empty() || mode() == Mode::kNone || store_.devices.failed()) return {};
  return filler_.prefetch(link_->sectors_covering(bytes), progress);
}

Status Volume::drain(const Progress& progress) {
  if (thin_) return commit();
  allow_writes();
  // First, since a failure makes data dirty.
  const Status flushed = flusher_.flush_writes(BackingFlusher::Audience::kOperator);
  const Status drained = store_.devices.failed() ? Status() : writeback_.drain(progress);
  if (store_.devices.failed()) {
    TRY(retirement_.drain(id_));
  } else {
    TRY(drained);
  }
  TRY(flushed);
  // A write that went around the cache meanwhile may have taken the place of an earlier one.
  TRY(flusher_.flush_writes(BackingFlusher::Audience::kOperator));
  TRY(commit());
  return settle_label();
}

Status Volume::change_pins(const std::function<Status(const Lock&, RangeSet&)>& change) {
  {
    const Lock lock(store_.env.metadata);
    VolumeRecord* record = store_.volumes.find(lock, id_);
    if (record == nullptr) return Error{EINVAL, "the volume is detached from the cache"};
    RangeSet pins = record->pins;
    TRY(change(lock, pins));
    if (pins == record->pins) return {};
    record->pins = std::move(pins);
  }
  return store_.checkpointer.checkpoint();
}

Status Volume::pin(ByteRange bytes, const Progress& progress) {
  if (thin_ || bytes.empty()) return {};
  const std::lock_guard turn(administration_);
  const SectorRange range =
      link_->sectors_covering(bytes).widen_to(kPinUnit).intersect(link_->sectors());
  RangeSet added;
  TRY(change_pins([&](const Lock& lock, RangeSet& pins) -> Status {
    added.add(range);
    for (const SectorRange pinned : pins.within(range)) added.remove(pinned);
    pins.add(range);
    ByteCount in_use;
    for (const VolumeRecord& volume : store_.volumes.all(lock))
      in_use += to_bytes(volume.pins.total());
    const ByteCount limit = store_.capacity(lock) * kPinnedPercent / 100;
    if (in_use + to_bytes(added.total()) > limit) {
      return Error{
          ENOSPC,
          fmt::format("cannot pin {}: {} is pinned already, and the limit is {}, half the cache",
                      human_size(to_bytes(added.total())), human_size(in_use), human_size(limit))};
    }
    if (pins.size() <= kMostPins) return {};
    return Error{ENOSPC, fmt::format("a volume can have {} pinned ranges: unpin some", kMostPins)};
  }));

  Status fetched = fetch_pinned(range, progress);
  if (!fetched) {
    for (const SectorRange part : added.ranges())
      remove_pin(part).ignore();  // The first error says more.
  }
  return fetched;
}

Status Volume::fetch_pinned(SectorRange range, const Progress& progress) {
  TRY(store_.map.edit(
      range,
      [](const Lock& /*lock*/, Extent& extent) { return extent.has_data() && !extent.pinned; },
      true));
  // Clients' writes can get in the way of a fill, so it may take more than one round.
  for (int attempt = 0; attempt < kPinAttempts; ++attempt) {
    bool complete = true;
    for (SectorRange rest = range; !rest.empty();) {
      std::vector<Extent> extents;
      const Result<Sector> reached = store_.map.lookup(rest, extents, {.limit = kExtentsPerMove});
      TRY(reached);
      complete &= gaps_between(extents, {rest.begin, *reached}).empty();
      // Moved to buckets of their own, they keep nothing else from being evicted.
      std::erase_if(extents,
                    [](const Extent& extent) { return !extent.has_data() || extent.pinned; });
      complete &= extents.empty();
      TRY(store_.mover.move(extents));
      rest.begin = *reached;
    }
    if (complete) return commit();
    TRY(filler_.prefetch(range, progress));
  }
  return Error{ENOSPC, "cannot pin that while the cache is so full of dirty data: drain it first"};
}

Status Volume::unpin(ByteRange bytes) {
  if (thin_ || bytes.empty()) return {};
  const std::lock_guard turn(administration_);
  return remove_pin(link_->sectors_covering(bytes).widen_to(kPinUnit));
}

Status Volume::remove_pin(SectorRange range) {
  TRY(change_pins([&](const Lock& /*lock*/, RangeSet& pins) {
    pins.remove(range);
    return Status();
  }));
  // Inserting a key again puts its pin right.
  TRY(store_.map.edit(range, [](const Lock& /*lock*/, Extent& extent) { return extent.pinned; }));
  return commit();
}

Status Volume::invalidate(ByteRange bytes) {
  if (bytes.empty() || store_.devices.failed()) return {};
  const SectorRange range = link_->sectors_covering(bytes);
  {
    const RangeLocks::Claim stops_fills = writes_.lock(range);
    TRY(store_.map.erase_clean(range));
  }
  return commit();
}

Status Volume::detach(const Progress& progress) {
  if (thin_) return Error{EINVAL, "a thin volume has no backing to detach: use `volume remove`"};
  const std::lock_guard turn(administration_);
  if (detached_record_) return {};
  const bool was_detached = memory_.detached.exchange(true);
  Status status = forget(progress);
  if (!status && !detached_record_) memory_.detached = was_detached;
  return status;
}

Status Volume::forget(const Progress& progress) {
  // Once this has been held, no request is left that was routed before.
  (void)writes_.lock(id_.span());
  do {
    TRY(drain(progress));
    // It passes requests through already, and its record is what a retirement goes by.
    if (store_.devices.failed()) return {};
  } while (measure().dirty);
  {
    const RangeLocks::Claim stops_fills = writes_.lock(id_.span());
    const Lock lock(store_.env.metadata);
    if (store_.volumes.find(lock, id_)->dirty) {
      return Error{EAGAIN, "data became dirty again: try once more"};
    }
    // From here on the index takes no new key of this volume.
    store_.volumes.withdraw(lock, id_);
  }
  const Status erased = store_.map.erase_clean(id_.span());
  {
    const Lock lock(store_.env.metadata);
    if (!erased) store_.volumes.readmit(lock, id_);
    TRY(erased);
    detached_record_ = *store_.volumes.find(lock, id_);
    store_.volumes.erase(lock, id_, false);
  }
  TRY(store_.checkpointer.checkpoint());
  // Left saying "clean", it is just as true.
  if (label_) label_->mark_detached(label_flusher()).ignore();
  return {};
}

Status Volume::rejoin() {
  const std::lock_guard turn(administration_);
  if (detached_record_) {
    if (label_) TRY(label_->mark_complete(label_flusher()));
    detached_record_->pins = {};
    store_.volumes.put(Lock(store_.env.metadata), *std::exchange(detached_record_, std::nullopt));
    TRY(store_.checkpointer.checkpoint());
  }
  memory_.detached = false;
  return {};
}

Status Volume::announce_dirty() {
  TRY(store_.superblocks.announce_dirty());
  return label_ ? label_->mark_dirty(label_flusher()) : Status();
}

LabelledBacking::FlushMaker Volume::label_flusher() {
  return [this] {
    return [this, failures = flusher_.failures()]() -> Status {
      TRY(flusher_.flush());
      return flusher_.failures() == failures ? Status()
                                             : Error{EIO, "a flush of the backing failed"};
    };
  };
}

Status Volume::claim_label() { return label_ ? label_->claim(label_flusher()) : Status(); }

// Has the label say that the backing is complete, if it is.
Status Volume::settle_label() {
  if (!label_ || !writable_) return {};
  TRY(claim_label());
  const auto is_complete = [&] {
    return store_.devices.failed() ? retirement_.left_behind(id_.span()).empty() : !measure().dirty;
  };
  if (!label_->says_dirty() || !is_complete()) return {};
  const RangeLocks::Claim no_writes = writes_.lock(id_.span());
  if (!is_complete()) return {};
  TRY(commit());
  return is_complete() ? label_->mark_complete(label_flusher()) : Status();
}

void Volume::note_change(bool urgent) {
  if (!urgent) {
    if (!background_idle_) return;
    const Lock lock(store_.env.metadata);
    const VolumeRecord* record = store_.volumes.find(lock, id_);
    const bool is_dirty = record != nullptr && record->dirty && !thin_;
    if (!is_dirty && store_.unflushed.flush_deadline(lock, id_) == kNever) return;
  }
  background_idle_ = false;
  hooks_.wake_writeback();
}

DirtyState Volume::measure() const {
  DirtyState state{.client_requests = counters_.get(VolumeCounter::kReads) +
                                      counters_.get(VolumeCounter::kWrites) +
                                      counters_.get(VolumeCounter::kZeroes),
                   .must_drain = store_.is_degraded(),
                   .cache_failed = store_.devices.failed()};
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  const Sector dirty = record != nullptr && !thin_ ? record->dirty : Sector();
  const uint32_t percent =
      std::min(store_.env.settings.writeback_percent.get(), kHighestTargetPercent);
  if (mode() == Mode::kWriteback) {
    state.target =
        store_.capacity(lock) / 100 * percent / (dirty ? store_.volumes.count_dirty(lock) : 1);
  }
  if (!dirty) return state;

  // Buckets that are mostly overwritten take space too. Up to half may be, and GC sees to that.
  const BucketCensus census = store_.census(lock);
  const double share = static_cast<double>(dirty.value) /
                       static_cast<double>(std::max(census.held_sectors, dirty).value);
  const double in_buckets =
      static_cast<double>((store_.env.geometry.bucket_size * census.dirty).value) * share;
  state.dirty = to_bytes(dirty);
  state.level = std::max(state.dirty, ByteCount(static_cast<uint64_t>(in_buckets / 2)));
  state.pressure = store_.allocator.hold_pressure(lock);
  return state;
}

Duration Volume::step_writeback() {
  // Before looking, so that a change which comes too late for this step asks for another.
  background_idle_ = true;
  const Duration flush = store_.devices.failed() ? kUntilWoken : flusher_.step();
  const Duration rest = std::min(flush, writable_ && !thin_ ? writeback_.step() : kUntilWoken);
  if (rest == kUntilWoken && settle_label()) return rest;
  background_idle_ = false;
  return std::min(rest, kLongestRest);
}

Rescued Volume::rescue(const RangeSet& ranges) {
  if (thin_ || !writable_) return leave_behind(ranges, store_.map);
  return rescue_dirty_data(ranges, store_.map, run_writer_, flusher_);
}

VolumeReport report_record(const VolumeRecord& record) {
  const VolumeState state =
      record.dirty && !record.thin ? VolumeState::kDirty : VolumeState::kClean;
  return {.name = record.name,
          .label = record.label,
          .id = record.identity.id,
          .size = record.size,
          .state = record.forced ? VolumeState::kInconsistent : state,
          .thin = record.thin,
          .labelled = !record.backing_uuid.is_null(),
          .dirty = std::min(to_bytes(record.dirty), record.size),
          .pinned = std::min(to_bytes(record.pins.total()), record.size)};
}

VolumeReport Volume::report() const {
  VolumeReport report{.name = name_, .size = size(), .state = VolumeState::kNoCache};
  {
    const Lock lock(store_.env.metadata);
    if (const VolumeRecord* record = store_.volumes.find(lock, id_))
      report = report_record(*record);
  }
  if (store_.devices.failed() && !thin_) {
    ByteCount left;
    for (const SectorRange range : retirement_.left_behind(link_->sectors()))
      left += to_bytes(range.length());
    report.dirty = std::min(report.dirty, left);
    report.state = report.dirty ? VolumeState::kDirty : VolumeState::kNoCache;
  }
  if (label_ && label_->is_forced()) report.state = VolumeState::kInconsistent;
  const Writeback::Figures figures = writeback_.figures();
  const ByteCount readahead = store_.env.settings.readahead.get();
  report.mode = mode();
  report.attached = true;
  report.writable = writable_;
  report.dirty_target = measure().target;
  report.writeback_rate = figures.rate;
  report.writeback_throughput = figures.throughput;
  report.writeback_error = figures.error;
  report.readahead = readahead != kAutoSize          ? readahead
                     : link_->read_model().is_slow() ? filler_.fetch_size()
                                                     : 0_B;
  report.backing_latency = link_->read_model().latency();
  report.counters = counters_.snapshot();
  return report;
}

}  // namespace bcache
