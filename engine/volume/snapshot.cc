#include "engine/volume/snapshot.h"

namespace bcache {
namespace {

// Of the cache, for all snapshots. That leaves dirty data a tenth.
constexpr uint64_t kSnapshotPercent = 60;
constexpr Sector kLargestCopy = to_sectors(4_MiB);
// Well short of the 30 s after which guests reset a disk.
constexpr Duration kLongestWaitForCopies = std::chrono::seconds(10);
constexpr size_t kKeysPerLook = 256;
constexpr size_t kRunsPerStatus = 64;

}  // namespace

Snapshot::Snapshot(Store& store, Source source, VolumeId layer,
                   std::function<void(const std::string&)> on_giving_up)
    : store_(store),
      source_(std::move(source)),
      layer_(layer),
      on_giving_up_(std::move(on_giving_up)) {}

// Only now can no write be left that would put a key under its number.
Snapshot::~Snapshot() {
  if (is_erased_) store_.volumes.readmit(Lock(store_.env.metadata), layer_);
}

ByteCount Snapshot::used() const {
  const Lock lock(store_.env.metadata);
  const std::map<VolumeId, Sector>& all = store_.volumes.snapshots(lock);
  return all.contains(layer_) ? to_bytes(all.at(layer_)) : 0_B;
}

std::vector<SectorRange> Snapshot::Keys::on_backing() const {
  std::vector<SectorRange> ranges;
  for (const Extent& key : all) {
    if (key.kind == kStillOnBacking) ranges.push_back(key.range);
  }
  return ranges;
}

Result<Snapshot::Keys> Snapshot::look_up(SectorRange range, size_t limit) {
  Keys keys;
  range = moved_to(layer_, range);
  const Result<Sector> reached = store_.map.lookup(range, keys.all, {.limit = limit});
  TRY(reached);
  keys.range = moved_to(volume(), {range.begin, *reached});
  for (Extent& key : keys.all) key.range = moved_to(volume(), key.range);
  return keys;
}

// Reading.

Status Snapshot::read(ByteCount offset, Bytes data) {
  if (store_.env.runtime.upholds(Rule::kAwaitEarlierWrites))
    source_.writes.await_through(last_write_);
  const ByteRange bytes = ByteRange::at(offset, size_of(data));
  const ByteRange sectors = bytes.widen_to(kSectorSize);
  const AlignedBuffer bounce = sectors == bytes ? AlignedBuffer() : AlignedBuffer(sectors.length());
  const Bytes out = sectors == bytes ? data : bounce.bytes();
  const SectorRange range = source_.link.sectors_covering(bytes);
  Status outcome = check();
  for (SectorRange rest = range; outcome && !rest.empty(); rest.begin += kLargestCopy)
    outcome = read_piece(rest.first(kLargestCopy), slice(out, range, rest.first(kLargestCopy)));
  if (sectors != bytes) copy_bytes(data, slice(out, sectors, bytes));
  return confirm(outcome);
}

// Each source is read over what the one before has given.
Status Snapshot::read_piece(SectorRange range, Bytes out) {
  const bool looks_again = store_.env.runtime.upholds(Rule::kLookAgainAfterRead);
  Result<Keys> keys = look_up(range);
  TRY(keys);
  if (const std::vector<SectorRange> gaps = gaps_between(keys->all, range); !gaps.empty()) {
    const SectorRange hull{gaps.front().begin, gaps.back().end};
    TRY(source_.reads.read(hull, slice(out, range, hull), {}));
    if (looks_again) TRY(keys = look_up(range));
  }
  if (const std::vector<SectorRange> left = keys->on_backing(); !left.empty()) {
    TRY(source_.filler.fetch(left, range, out, nullptr, Urgency::kClient));
    if (looks_again) TRY(keys = look_up(range));
  }
  RangeSet kept;
  for (const Extent& key : keys->all) {
    if (key.kind != kStillOnBacking) kept.add(key.range);
  }
  for (const SectorRange run : kept.ranges()) {
    const auto missing =
        source_.reads.read_cached(moved_to(layer_, run), slice(out, range, run), {});
    if (!missing || !missing->empty()) give_up("its data cannot be read from the cache");
  }
  return {};
}

Result<std::vector<Allocation>> Snapshot::block_status(StatusQuery query) {
  source_.writes.await_through(last_write_);
  std::vector<Allocation> runs;
  while (!query.range.empty() && runs.size() < (query.first_run_only ? 1 : kRunsPerStatus)) {
    const Result<std::vector<Allocation>> more = status_of_first(query);
    if (!more) return confirm(more.status()).error();
    runs.insert(runs.end(), more->begin(), more->end());
    if (!runs.empty()) query.range.begin = runs.back().range.end;
  }
  TRY(confirm({}));
  return runs;
}

// Of the sectors at the start that are in one state. Nothing if the first has just left that.
Result<std::vector<Allocation>> Snapshot::status_of_first(StatusQuery query) {
  BackingLink& link = source_.link;
  const auto first_run = [&]() -> Result<Extent> {
    const SectorRange range = link.sectors_covering(query.range);
    const Result<Keys> keys = look_up(range, 1);
    TRY(keys);
    const Sector gap_end = keys->all.empty() ? range.end : keys->all.front().range.begin;
    const Extent run =
        gap_end == range.begin ? keys->all.front() : Extent::erasure({range.begin, gap_end});
    query.range = query.range.intersect(link.bytes_of(run.range));
    return run;
  };
  const Result<Extent> before = first_run();
  TRY(before);
  if (before->has_content() && before->kind != kStillOnBacking)
    return std::vector<Allocation>{{query.range, before->reads_zero(), before->reads_zero()}};
  Result<std::vector<Allocation>> runs = before->has_content()
                                             ? link.block_status(query, Urgency::kClient)
                                             : source_.status.block_status(query, false);
  TRY(runs);
  const Result<Extent> after = first_run();
  TRY(after);
  for (Allocation& run : *runs) run.range = run.range.intersect(query.range);
  std::erase_if(*runs, [&](const Allocation& run) {
    return run.range.empty() || after->kind != before->kind;
  });
  return runs;
}

// What has been read counts only if the snapshot was whole until afterwards.
Status Snapshot::confirm(const Status& outcome) {
  Status vouched = outcome ? source_.check(true) : Status();
  TRY(check());
  TRY(outcome);
  return vouched;
}

// Keeping.

void Snapshot::before_write(SectorRange range, bool goes_to_backing) {
  range = range.intersect(sectors_);
  if (range.empty() || !check() || !store_.env.runtime.upholds(Rule::kFreezeBeforeWrite)) return;
  note(or_out_of_memory([&] { return freeze(range, goes_to_backing); }));
}

Status Snapshot::freeze(SectorRange range, bool copies) {
  if (!is_announced_ && !store_.superblocks.get().may_hold_snapshots)
    TRY(store_.superblocks.update([](Superblock& next) { next.may_hold_snapshots = true; }));
  is_announced_ = true;
  while (!range.empty()) {
    const Result<Keys> keys = look_up(range, kKeysPerLook);
    TRY(keys);
    for (SectorRange gap : gaps_between(keys->all, keys->range)) {
      while (!gap.empty()) {
        const Result<Sector> reached = store_.map.freeze_some(gap, layer_);
        TRY(reached);
        if (copies) TRY(copy_cached({gap.begin, *reached}));
        gap.begin = *reached;
      }
    }
    range.begin = keys->range.end;
  }
  return {};
}

// The cache is quicker to copy from than the backing, and is about to forget its clean data.
Status Snapshot::copy_cached(SectorRange range) {
  std::vector<Extent> cached;
  TRY(store_.map.lookup(range, cached));
  for (const Extent& key : cached) {
    if (key.dirty || !key.has_data()) continue;
    const AlignedBuffer buffer(to_bytes(key.range.length()));
    const auto missing = source_.reads.read_cached(key.range, buffer.bytes(), {});
    if (missing && missing->empty()) TRY(keep(key.range, buffer.bytes()));
  }
  return {};
}

Status Snapshot::before_backing_change(SectorRange range, Urgency urgency) {
  range = range.intersect(sectors_);
  if (!check() || !store_.env.runtime.upholds(Rule::kCopyBeforeBackingChange)) return {};
  Status copied = or_out_of_memory([&] { return copy_from_backing(range, urgency); });
  if (!copied && is_outage(copied.error()) && urgency != Urgency::kClient) return copied;
  note(copied);
  return {};
}

Status Snapshot::copy_from_backing(SectorRange range, Urgency urgency) {
  BackingLink& link = source_.link;
  TimePoint too_late = kNever;  // From the first copy on, which may have met an outage.
  while (!range.empty() && check()) {
    const Result<Keys> keys = look_up(range, kKeysPerLook);
    TRY(keys);
    std::vector<SectorRange> left = keys->on_backing();
    range.begin = keys->range.end;
    if (left.empty()) continue;
    if (urgency == Urgency::kClient && store_.env.runtime.now() > too_late)
      return Error{ETIMEDOUT, "a client's write would have waited too long for copies"};
    if (left.front().length() > kLargestCopy) {
      const auto runs = link.block_status({link.bytes_of(left.front()), true}, urgency);
      if (runs && runs->front().zero && !link.sectors_within(runs->front().range).empty()) {
        const SectorRange hole = link.sectors_within(runs->front().range);
        TRY(store_.map.write_dirty_zero(moved_to(layer_, hole), ExtentKind::kZero));
        range.begin = hole.end;
        continue;
      }
    }
    const SectorRange window = SectorRange{left.front().begin, left.back().end}.first(kLargestCopy);
    std::erase_if(left, [&](SectorRange part) { return !part.overlaps(window); });
    left.back() = left.back().intersect(window);
    const AlignedBuffer buffer(to_bytes(window.length()));
    TRY(source_.filler.fetch(left, window, buffer.bytes(), nullptr, urgency));
    for (const SectorRange part : left) TRY(keep(part, slice(buffer.bytes(), window, part)));
    note({});
    too_late = std::min(too_late, store_.env.runtime.now() + kLongestWaitForCopies);
    range.begin = window.end;
  }
  return {};
}

Status Snapshot::keep(SectorRange range, ConstBytes data) {
  const Sector longest = to_sectors(std::min(kLargeWrite, store_.env.geometry.bucket_size));
  for (SectorRange rest = range; !rest.empty(); rest.begin += longest) {
    const ConstBytes bytes = slice(data, range, rest.first(longest));
    const SectorRange place = moved_to(layer_, rest.first(longest));
    TRY(is_zero(bytes) ? store_.map.write_dirty_zero(place, ExtentKind::kZero)
                       : store_.map.write_dirty(place, bytes, 0));
  }
  return {};
}

// Giving up.

void Snapshot::note(const Status& outcome) {
  Lock lock(store_.env.metadata);
  Sector kept = to_sectors(store_.env.geometry.bucket_size * store_.census(lock).metadata) /
                std::max<size_t>(store_.devices.present_count(), 1);
  for (const auto& [layer, its] : store_.volumes.snapshots(lock)) kept += its;
  const bool is_too_much = to_bytes(kept) > store_.capacity(lock) / 100 * kSnapshotPercent;
  lock.unlock();
  if (is_too_much || (!outcome && outcome.error().code == ENOSPC))
    return give_up("the cache has no room for what has been overwritten since");
  if (!outcome) give_up(outcome.error().message);
}

void Snapshot::give_up(const std::string& why) {
  {
    const Lock lock(store_.env.metadata);
    if (is_given_up_) return;
    why_given_up_ = why;
    is_given_up_ = true;
    store_.volumes.end_snapshot(lock, layer_);
  }
  on_giving_up_(why);
}

Status Snapshot::check() {
  if (!is_given_up_) {
    const Status sound = store_.devices.failed() ? store_.devices.failure() : source_.check(false);
    if (sound) return {};
    give_up(sound.error().message);
  }
  return Error{EIO, "the snapshot has been given up: " + why_given_up_};
}

Status Snapshot::erase() {
  if (!is_erased_) TRY(store_.map.erase_dirty(layer_.span()));
  is_erased_ = true;
  return {};
}

}  // namespace bcache
