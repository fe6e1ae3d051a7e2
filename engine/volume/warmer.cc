#include "engine/volume/warmer.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/profile/fetch_plan.h"

namespace bcache {
namespace {

constexpr uint64_t kPinnedPercent = 50;
// Of the buckets that can be evicted. The rest are kept free, or go to the index.
constexpr uint64_t kWarmedPercent = 90;
constexpr ByteCount kSmallestWarmedPart = 1_MiB;
// A client waits for the whole fetch that has its data, so a profile's are not long.
constexpr ByteCount kLongestProfileFetch = 1_MiB;
// With more, the end of a profile could evict its beginning.
constexpr uint64_t kProfilePercent = 75;
constexpr size_t kMostPins = 1024;
constexpr int kPinAttempts = 4;
constexpr size_t kExtentsPerMove = 256;

}  // namespace

Status Warmer::prefetch(ByteRange bytes, const Progress& progress) {
  return fetch(bytes, Purpose::kWarming, progress);
}

Status Warmer::warm(ByteRange bytes, const Progress& progress) {
  const auto evictions = [this] { return store_.buckets.lost_buckets(Lock(store_.env.metadata)); };
  const uint64_t evictions_before = evictions();
  const ByteCount room = room_to_warm();
  // In parts, since holes take no room, and show only as they are reached.
  ByteRange rest = bytes;
  for (ByteCount taken; !rest.empty() && taken + kSmallestWarmedPart <= room;) {
    const ByteRange part = rest.first((room - taken).round_down(kSmallestWarmedPart));
    TRY(prefetch(part, [&](ByteCount done, ByteCount /*of_part*/) {
      return progress(part.begin - bytes.begin + done, bytes.length());
    }));
    const Result<Coverage> found = coverage_of(link_.sectors_covering(part));
    TRY(found);
    taken += found->evictable;
    rest.begin = part.end;
  }
  if (rest.empty() && evictions() == evictions_before) return {};

  const SectorRange range = link_.sectors_covering(bytes);
  const Result<Coverage> found = coverage_of(range);
  TRY(found);
  if (found->cached == to_bytes(range.length())) return {};
  return Error{
      ENOSPC, fmt::format("only {} of the {} is cached: about {} fits in this cache",
                          human_size(found->cached), human_size(bytes.length()), human_size(room))};
}

ByteCount Warmer::room_to_warm() const {
  const Lock lock(store_.env.metadata);
  const BucketCensus census = store_.census(lock);
  return std::max(
      store_.env.geometry.bucket_size * (census.free + census.clean) / 100 * kWarmedPercent,
      store_.allocator.unused_space(lock));
}

Result<Warmer::Coverage> Warmer::coverage_of(SectorRange range) {
  Coverage found;
  while (!range.empty()) {
    std::vector<Extent> extents;
    const Result<Sector> reached = store_.map.lookup(range, extents, {.limit = kExtentsPerMove});
    TRY(reached);
    for (const Extent& extent : extents) {
      found.cached += to_bytes(extent.range.length());
      if (extent.has_data() && !extent.dirty && !extent.pinned)
        found.evictable += to_bytes(extent.range.length());
    }
    range.begin = *reached;
  }
  return found;
}

Status Warmer::take_hint(ByteRange bytes, const Progress& progress) {
  return fetch(bytes, Purpose::kHint, progress);
}

Status Warmer::fetch(ByteRange bytes, Purpose purpose, const Progress& progress) {
  if (thin_ || bytes.empty() || session_.mode(store_) == Mode::kNone || store_.devices.failed())
    return {};
  return prefetcher_.fetch(std::array{link_.sectors_covering(bytes)}, purpose, progress);
}

Status Warmer::plan(const Profile& profile, std::vector<SectorRange>& fetches) const {
  const ByteCount capacity = store_.capacity(Lock(store_.env.metadata));
  const FetchPlan plan =
      plan_fetches(profile, {.disk = link_.sectors().length(),
                             .room = to_sectors(capacity / 100 * kProfilePercent),
                             .request = to_sectors(kLongestProfileFetch)});
  ByteCount total;
  for (const SectorRange fetch : plan.fetches) {
    fetches.push_back(SectorRange::at(link_.sectors().begin + fetch.begin, fetch.length()));
    total += to_bytes(fetch.length());
  }
  if (!plan.left_out) return {};
  return Error{ENOSPC, fmt::format("only the first {} of the profile's {} is loaded, since a "
                                   "profile may take {}% of the cache",
                                   human_size(total), human_size(total + to_bytes(plan.left_out)),
                                   kProfilePercent)};
}

Status Warmer::load(const Profile& profile, const Progress& progress) {
  std::vector<SectorRange> fetches;
  Status fits = plan(profile, fetches);
  TRY(prefetcher_.fetch(fetches, Purpose::kWarming, progress));
  return fits;
}

void Warmer::expect(const Profile* asked, const Profile& dropped) {
  ProfileBuilder both;
  for (const Profile* each : {asked, &dropped}) {
    if (each == nullptr || dropped.ranges.empty()) continue;
    for (const SectorRange range : each->ranges)
      both.add({to_bytes(range.begin), to_bytes(range.end)});
  }
  std::vector<SectorRange> fetches;
  const Status fits =
      plan(asked != nullptr && dropped.ranges.empty() ? *asked : both.profile(), fetches);
  if (!fits && asked != nullptr)
    store_.env.runtime.log(Severity::kNotice, fits.error().during("bcache-warm").message);
  prefetcher_.submit(fetches, Purpose::kExpected, {});
}

Status Warmer::change_pins(const std::function<Status(const Lock&, RangeSet&)>& change) {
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

Status Warmer::pin(ByteRange bytes, const Progress& progress) {
  if (thin_ || bytes.empty()) return {};
  const std::lock_guard turn(administration_);
  const SectorRange range =
      link_.sectors_covering(bytes).widen_to(kPinUnit).intersect(link_.sectors());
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

Status Warmer::fetch_pinned(SectorRange range, const Progress& progress) {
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
    if (complete) return retirement_.commit(id_);
    TRY(prefetcher_.fetch({&range, 1}, Purpose::kWarming, progress));
  }
  return Error{ENOSPC, "cannot pin that while the cache is so full of dirty data: drain it first"};
}

Status Warmer::unpin(ByteRange bytes) {
  if (thin_ || bytes.empty()) return {};
  const std::lock_guard turn(administration_);
  return remove_pin(link_.sectors_covering(bytes).widen_to(kPinUnit));
}

Status Warmer::remove_pin(SectorRange range) {
  TRY(change_pins([&](const Lock& /*lock*/, RangeSet& pins) {
    pins.remove(range);
    return Status();
  }));
  // Inserting a key again puts its pin right.
  TRY(store_.map.edit(range, [](const Lock& /*lock*/, Extent& extent) { return extent.pinned; }));
  return retirement_.commit(id_);
}

Status Warmer::invalidate(ByteRange bytes) {
  if (bytes.empty() || store_.devices.failed()) return {};
  const SectorRange range = link_.sectors_covering(bytes);
  {
    const RangeLocks::Claim stops_fills = writes_.lock(range);
    TRY(store_.map.erase_clean(range));
  }
  return retirement_.commit(id_);
}

bool Warmer::is_pinned(SectorRange range) const {
  const Lock lock(store_.env.metadata);
  const VolumeRecord* record = store_.volumes.find(lock, id_);
  return record != nullptr && record->pins.overlaps(range);
}

}  // namespace bcache
