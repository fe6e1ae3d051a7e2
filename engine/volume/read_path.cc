#include "engine/volume/read_path.h"

#include <fmt/core.h>

#include <bit>

#include "engine/base/stack_arena.h"

namespace bcache {
namespace {

// Bounds the extents and buffers that one request has in hand.
constexpr Sector kLargestPiece = to_sectors(4_MiB);
constexpr Sector kSmallestParallelPiece = to_sectors(1_MiB);
// Longer runs would wash the hot data out of RAM, and are read ahead instead.
constexpr ByteCount kLongestHotRun = 1_MiB;

Sector total_length(const std::vector<SectorRange>& ranges) {
  Sector total;
  for (const SectorRange range : ranges) total += range.length();
  return total;
}

}  // namespace

ReadPath::ReadPath(Environment& env, CacheDevices& devices, ExtentMap& map, Allocator& allocator,
                   Appraiser& appraiser, DataReader& reader, Mover& mover, Retirement& retirement,
                   BackingLink& link, Filler& filler, Prefetcher& prefetcher,
                   Counters<VolumeCounter>& counters)
    : env_(env),
      devices_(devices),
      map_(map),
      allocator_(allocator),
      appraiser_(appraiser),
      reader_(reader),
      mover_(mover),
      retirement_(retirement),
      link_(link),
      filler_(filler),
      prefetcher_(prefetcher),
      counters_(counters) {}

Result<Sector> ReadPath::read(SectorRange range, Bytes out, const ReadPlan& plan) {
  // Other threads fetch the later pieces of a large miss from a slow backing.
  const bool shares = range.length() > kSmallestParallelPiece && plan.fills &&
                      link_.read_model().is_slow() && link_.info().parallelism > 1;
  const Sector piece = shares
                           ? std::max(to_sectors(prefetcher_.fetch_size()), kSmallestParallelPiece)
                           : kLargestPiece;
  for (SectorRange rest{range.begin + piece, range.end}; shares && !rest.empty();
       rest.begin += piece) {
    prefetcher_.submit(rest.first(piece), Purpose::kPartOfARead);
  }

  Sector fetched;
  for (SectorRange rest = range; !rest.empty(); rest.begin += piece) {
    const Result<Sector> missed =
        read_piece(rest.first(piece), slice(out, range, rest.first(piece)), plan);
    TRY(missed);
    fetched += *missed;
  }
  return fetched;
}

Result<Sector> ReadPath::read_piece(SectorRange range, Bytes out, const ReadPlan& plan) {
  const Result<std::vector<SectorRange>> gaps = read_cached(range, out, plan);
  TRY(gaps);
  // Before our own fetch, so that the two overlap.
  if (plan.fills && plan.is_clients) read_ahead(range, plan.run, !gaps->empty());
  if (plan.fills && widens()) widener_.note_read(range);
  if (gaps->empty()) return Sector(0);
  if (plan.fills && !devices_.failed()) {
    return fetch_and_fill({gaps->front().begin, gaps->back().end}, range, out, plan);
  }
  TRY(filler_.fetch(*gaps, range, out, nullptr, Urgency::kClient));
  return total_length(*gaps);
}

Result<Sector> ReadPath::fetch_and_fill(SectorRange missed, SectorRange range, Bytes out,
                                        const ReadPlan& plan) {
  SectorRange wide = missed;
  Filler::Fill fill = begin_fill(missed, wide, {Origin::Cause::kRead, range, plan.client});
  // That may have waited for a fill of the same range, so what was missing may be there by now.
  Result<std::vector<SectorRange>> gaps = read_cached(missed, slice(out, range, missed), {});
  TRY(gaps);
  if (gaps->empty()) return Sector(0);
  const Sector fetched = total_length(*gaps);

  const SectorRange hull{gaps->front().begin, gaps->back().end};
  wide = hull == missed ? gap_around(missed, wide) : hull;
  if (const Sector margin = wide.length() - hull.length()) {
    std::vector<SectorRange> widened = *gaps;
    widened.front().begin = wide.begin;
    widened.back().end = wide.end;
    counters_.add(VolumeCounter::kReadaheads);
    counters_.add(VolumeCounter::kReadaheadBytes, to_bytes(margin));
    const auto counted = link_.budget().take({Way::kRead, to_bytes(wide.length()), false, true});
    const Status status = filler_.fetch(widened, range, out, &fill, Urgency::kClient);
    if (status) return fetched;
    // An error in what was not asked for is not the client's, but an outage would only be repeated.
    if (is_outage(status.error())) return status.error();
  }
  TRY(filler_.fetch(*gaps, range, out, &fill, Urgency::kClient));
  return fetched;
}

// Claims `missed` and what readahead adds to it, which together are `wide`.
Filler::Fill ReadPath::begin_fill(SectorRange missed, SectorRange& wide, const Origin& origin) {
  if (const ByteCount setting = env_.settings.readahead.get(); setting != kAutoSize) {
    const Sector rounded = std::min(to_sectors(setting), kLargestPiece * 8);
    wide.end = std::clamp(missed.begin + rounded, missed.end, link_.sectors().end);
  } else if (widens()) {
    wide = widen(missed);
    // A guess is not worth waiting for another's fetch.
    if (std::optional<Filler::Fill> fill = filler_.try_begin(wide, origin)) return std::move(*fill);
    wide = missed;
  }
  return filler_.begin(wide, origin);
}

bool ReadPath::widens() const {
  return env_.settings.readahead.get() == kAutoSize && link_.read_model().is_slower_than_an_ssd();
}

SectorRange ReadPath::widen(SectorRange missed) {
  const Budget& budget = link_.budget();
  const ByteCount affordable = std::min(budget.request(Way::kRead), budget.free_memory() / 4);
  const Sector reach = std::clamp(Sector(std::bit_floor(to_sectors(affordable).value)), Sector(1),
                                  Surroundings::kReach);
  const SectorRange gap = gap_around(missed, missed.widen_to(reach).intersect(link_.sectors()));
  Lock lock(env_.metadata);
  const Surroundings around(missed, gap, appraiser_.history(lock));
  const bool is_bold = link_.read_model().is_slow() && allocator_.has_unused_space(lock);
  lock.unlock();
  return widener_.widen(around, link_.read_model().balanced_request(), is_bold);
}

// `missed`, and as much of `window` on either side of it as is not cached.
SectorRange ReadPath::gap_around(SectorRange missed, SectorRange window) {
  std::vector<Extent> before;
  std::vector<Extent> after;
  if (window == missed || !map_.lookup({window.begin, missed.begin}, before) ||
      !map_.lookup({missed.end, window.end}, after, {.limit = 1})) {
    return missed;
  }
  return {before.empty() ? window.begin : before.back().range.end,
          after.empty() ? window.end : after.front().range.begin};
}

Status ReadPath::look_up(SectorRange range, const ReadPlan& plan, std::pmr::vector<Extent>& extents,
                         BucketSighting& sighting) {
  const Sector use = plan.is_clients && plan.fills ? range.length() : Sector();
  if (!devices_.failed())
    return map_.lookup(range, extents, {.client_request = use, .sighting = &sighting}).status();
  std::vector<Extent> dirty;
  while (!range.empty()) {
    const Result<Sector> reached = find_dirty(range, dirty, SIZE_MAX);
    TRY(reached);
    range.begin = *reached;
  }
  extents.assign(dirty.begin(), dirty.end());
  return {};
}

Result<Sector> ReadPath::find_dirty(SectorRange range, std::vector<Extent>& dirty, size_t limit) {
  if (devices_.failed()) {
    const std::vector<SectorRange> left = retirement_.left_behind(range);
    if (left.empty()) return range.end;
    range = left.front();
  }
  return map_.lookup(range, dirty, {.dirty_only = true, .limit = limit});
}

Result<std::vector<SectorRange>> ReadPath::read_cached(SectorRange range, Bytes out,
                                                       const ReadPlan& plan) {
  const bool is_hot = plan.is_clients && plan.run.length <= kLongestHotRun;
  const bool is_stream = plan.run.length > kLongestHotRun && !devices_.failed();
  for (;;) {
    StackArena arena;
    std::pmr::vector<Extent> extents(&arena);
    BucketSighting sighting;
    TRY(look_up(range, plan, extents, sighting));
    const DataReader::Era era = reader_.era_of(sighting);  // Before any wait for readahead.
    if (is_stream && std::ranges::any_of(extents, &Extent::has_data)) hit_readahead_.follow(range);

    std::pmr::vector<ExtentRead> reads(&arena);
    reads.reserve(extents.size());
    for (const Extent& extent : extents) {
      const ExtentRead read{&extent, slice(out, range, extent.range)};
      if (!is_stream || !hit_readahead_.read(extent, read.out)) reads.push_back(read);
    }
    reader_.read(reads, is_hot, era);

    bool raced = false;
    for (const ExtentRead& read : reads) {
      Extent& extent = extents[static_cast<size_t>(read.extent - extents.data())];
      // Neither repair matters to this request.
      if (read.outcome == ReadOutcome::kReadFromSecondCopy)
        mover_.rewrite(extent, read.out).ignore();
      if (read.succeeded()) continue;
      if (read.outcome == ReadOutcome::kReclaimed) {
        counters_.add(VolumeCounter::kReadRaces);
        raced = true;
      } else if (extent.dirty) {
        return Error{EIO, fmt::format("the dirty data at offset {} cannot be read from the cache",
                                      link_.bytes_of(extent.range).begin.value)};
      } else {
        map_.erase_if_unchanged(extent).ignore();
        extent.range = {};
      }
    }
    if (!raced) return gaps_between(extents, range);
  }
}

void ReadPath::read_ahead(SectorRange range, const Run& run, bool missed) {
  if (env_.settings.readahead.get() != kAutoSize || !link_.read_model().is_slow()) return;
  const ByteCount fetch = prefetcher_.fetch_size();
  const ByteCount in_flight = fetch * std::min(link_.info().parallelism, kMostBackgroundFetches);
  const ReadaheadLimits limits{fetch, std::min(appraiser_.capacity() / 16, in_flight * 2),
                               link_.size()};
  for (const ByteRange ahead : readahead_.plan(link_.bytes_of(range), run, missed, limits)) {
    prefetcher_.submit(link_.sectors_covering(ahead), Purpose::kGuess);
  }
}

}  // namespace bcache
