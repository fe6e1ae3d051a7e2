#include "engine/volume/filler.h"

namespace bcache {
namespace {

// Fetching cached data again costs less than another request, up to this much.
constexpr Sector kLargestBridge = to_sectors(128_KiB);
constexpr Sector kHoleWindow = to_sectors(256_MiB);
constexpr Sector kSmallestHole = to_sectors(32_KiB);
constexpr size_t kMostHoleWindows = 64;
constexpr size_t kExtentsPerHole = 256;
constexpr size_t kExtentsPerFirstHole = 8;
// Speculation and prefetching share buckets with no client's misses.
constexpr uint64_t kBackgroundClient = UINT64_MAX;

Origin origin_of(SectorRange range, Purpose purpose) {
  using enum Purpose;
  const auto cause = purpose == kWarming    ? Origin::Cause::kWarming
                     : purpose == kExpected ? Origin::Cause::kExpected
                     : purpose == kFilling  ? Origin::Cause::kFilling
                                            : Origin::Cause::kRead;
  return {cause, purpose == kPartOfARead ? range : SectorRange(), kBackgroundClient};
}

}  // namespace

Filler::Filler(Environment& env, ExtentMap& map, MissCurve& curve, BackingLink& link,
               BackingFlusher& flusher, RangeLocks& writes, Counters<VolumeCounter>& counters,
               std::function<void()> filled)
    : env_(env),
      map_(map),
      curve_(curve),
      link_(link),
      flusher_(flusher),
      writes_(writes),
      counters_(counters),
      filled_(std::move(filled)) {}

Filler::Fill Filler::begin(SectorRange range, const Origin& origin) {
  return {fills_.lock(range), writes_.watch(range), flusher_.failures(), origin};
}

std::optional<Filler::Fill> Filler::try_begin(SectorRange range, const Origin& origin) {
  std::optional<RangeLocks::Claim> claim = fills_.try_lock(range, env_.runtime, Duration());
  if (!claim) return std::nullopt;
  return Fill{std::move(*claim), writes_.watch(range), flusher_.failures(), origin};
}

bool Filler::secure(Fill& fill) {
  if (fill.watch.secure()) return true;
  counters_.add(VolumeCounter::kMissCollisions);
  return false;
}

// The size forecast hears of clients' requests from the volume, and of all other data from here.
void Filler::note_unasked(SectorRange filled, const Origin& origin) {
  const SectorRange asked = origin.cause == Origin::Cause::kRead ? origin.asked : SectorRange();
  for (const SectorRange outside : {SectorRange{Sector(), asked.begin}, {asked.end, filled.end}}) {
    if (const SectorRange part = filled.intersect(outside); !part.empty()) curve_.record_fill(part);
  }
}

Status Filler::fetch(std::span<const SectorRange> gaps, SectorRange wanted, Bytes out, Fill* fill,
                     Urgency urgency) {
  while (!gaps.empty()) {
    size_t count = 1;
    while (count < gaps.size() && gaps[count].begin - gaps[count - 1].end <= kLargestBridge)
      ++count;
    const std::span<const SectorRange> group = gaps.first(count);
    gaps = gaps.subspan(count);

    const SectorRange hull{group.front().begin, group.back().end};
    const bool in_place = count == 1 && wanted.contains(hull);
    const AlignedBuffer buffer =
        in_place ? AlignedBuffer() : AlignedBuffer(to_bytes(hull.length()));
    const Bytes data = in_place ? slice(out, wanted, hull) : buffer.bytes();
    TRY(link_.read(hull, data, urgency));
    for (const SectorRange gap : group) {
      const SectorRange part = gap.intersect(wanted);
      if (!in_place && !part.empty()) copy_bytes(slice(out, wanted, part), slice(data, hull, part));
    }

    if (fill == nullptr) continue;
    const bool secured = secure(*fill);
    if (!secured && env_.runtime.upholds(Rule::kDropOvertakenFill)) continue;
    for (const SectorRange gap : group) {
      // The client has its data, whether or not the cache takes it.
      if (!keep(gap, slice(data, hull, gap), *fill)) break;
      note_unasked(gap, fill->origin);
    }
    if (secured) fill->watch.relax();
    filled_();
  }
  return {};
}

// Web servers and object stores report no holes, so the filling looks for zeroes itself, which then
// take no space.
Status Filler::keep(SectorRange range, ConstBytes data, const Fill& fill) {
  if (fill.origin.cause != Origin::Cause::kFilling)
    return map_.write_clean(range, data, fill.origin, fill.flush_failures);
  const auto block_at = [&](Sector at) {
    return range.intersect({at, at.round_down(kSmallestHole) + kSmallestHole});
  };
  const auto is_blank = [&](Sector at) { return is_zero(slice(data, range, block_at(at))); };
  for (SectorRange run{range.begin, range.begin}; run.end < range.end; run.begin = run.end) {
    const bool blank = is_blank(run.begin);
    while (run.end < range.end && is_blank(run.end) == blank) run.end = block_at(run.end).end;
    if (blank && map_.write_clean_zero(run, ExtentKind::kZero, fill.flush_failures)) continue;
    TRY(map_.write_clean(run, slice(data, range, run), fill.origin, fill.flush_failures));
  }
  return {};
}

Result<std::vector<Allocation>> Filler::block_status(StatusQuery query, bool remember,
                                                     Urgency urgency) {
  if (!remember) return link_.block_status(query, urgency);
  // Writeback turns dirty data over a hole into backing data at any time, so a hole is believed
  // only where the cache had nothing before the backing was asked.
  const SectorRange sectors = link_.sectors_covering(query.range);
  RangeLocks::Claim watch = writes_.watch(sectors);
  const uint64_t flush_failures = flusher_.failures();
  std::vector<Extent> known;
  const Result<Sector> reached = map_.lookup(
      sectors, known, {.limit = query.first_run_only ? kExtentsPerFirstHole : kExtentsPerHole});
  auto runs = link_.block_status(query, urgency);
  if (!runs || !reached || !watch.secure()) return runs;

  for (const Allocation& run : *runs) {
    const SectorRange hole = link_.sectors_within(run.range).intersect({sectors.begin, *reached});
    if (!run.zero || hole.length() < kSmallestHole) continue;
    for (const SectorRange gap : gaps_between(known, hole)) {
      if (!map_.write_clean_zero(gap, run.hole ? ExtentKind::kHole : ExtentKind::kZero,
                                 flush_failures)) {
        return runs;
      }
      filled_();
    }
  }
  return runs;
}

// Fails only if the backing is out of reach, which is not worth waiting out again for the data.
Status Filler::learn_holes(SectorRange range) {
  if (!link_.info().can_report_holes) return {};
  const SectorRange window = SectorRange{range.begin, link_.sectors().end}.first(kHoleWindow);
  const auto has_asked = [&] {
    const Lock lock(mutex_);
    return asked_for_holes_.contains(range);
  };
  if (has_asked()) return {};
  const std::lock_guard turn(asking_for_holes_);
  if (has_asked()) return {};
  const auto runs = block_status({link_.bytes_of(window)}, true, Urgency::kBackground);
  if (!runs) return is_outage(runs.error()) ? runs.status() : Status();
  const Lock lock(mutex_);
  if (asked_for_holes_.size() >= kMostHoleWindows) asked_for_holes_ = {};
  asked_for_holes_.add({window.begin, link_.sectors_covering(runs->back().range).end});
  return {};
}

Sector Filler::map_holes(SectorRange range) {
  if (!link_.health().answers()) return range.end;
  // No more than `block_status` will remember.
  std::vector<Extent> known;
  if (const Result<Sector> reached = map_.lookup(range, known, {.limit = kExtentsPerHole}))
    range.end = *reached;
  const auto runs = block_status({link_.bytes_of(range)}, true, Urgency::kBackground);
  return runs ? link_.sectors_covering(runs->back().range).end : range.end;
}

void Filler::forget_holes(SectorRange range) {
  const Lock lock(mutex_);
  asked_for_holes_.remove(range);
}

Result<std::vector<SectorRange>> Filler::missing(SectorRange range) {
  std::vector<Extent> extents;
  TRY(map_.lookup(range, extents));
  return gaps_between(extents, range);
}

Result<Sector> Filler::fetch_missing(SectorRange range, Purpose purpose) {
  Result<std::vector<SectorRange>> gaps = missing(range);
  TRY(gaps);
  if (gaps->empty()) return Sector();
  TRY(learn_holes(range));

  Fill fill = begin(range, origin_of(range, purpose));
  TRY(gaps = missing(range));
  Sector total;
  for (const SectorRange gap : *gaps) total += gap.length();
  if (purpose == Purpose::kGuess) {
    counters_.add(VolumeCounter::kReadaheads, gaps->size());
    counters_.add(VolumeCounter::kReadaheadBytes, to_bytes(total));
  }
  TRY(fetch(*gaps, {}, {}, &fill, Urgency::kBackground));
  return total;
}

Sector Filler::end_of_cached(SectorRange range) {
  std::vector<Extent> extents;
  if (range.empty() || !map_.lookup(range, extents, {.limit = kExtentsPerHole})) return range.begin;
  for (const Extent& extent : extents) {
    if (extent.range.begin == range.begin) range.begin = extent.range.end;
  }
  return range.begin;
}

}  // namespace bcache
