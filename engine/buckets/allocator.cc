#include "engine/buckets/allocator.h"

#include <limits>

namespace bcache {
namespace {

constexpr size_t kMetadataReserve = 2;
constexpr size_t kGcReserve = 1;
constexpr uint64_t kHoldPercent = 70;
constexpr uint64_t kForCleanData = 4;  // Buckets, at least.
// Victims are the best of this many candidates, which bounds the time under the lock.
constexpr size_t kCandidates = 2048;
constexpr size_t kMostPerRefill = 32;

size_t floor_for(Reserve reserve) {
  if (reserve == Reserve::kMetadata) return 0;
  return kMetadataReserve + (reserve == Reserve::kData ? kGcReserve : 0);
}

Error no_space() { return {ENOSPC, "the cache is full"}; }

}  // namespace

Allocator::Allocator(Environment& env, CacheDevices& devices, Journal& journal, BucketTable& table)
    : env_(env),
      devices_(devices),
      journal_(journal),
      table_(table),
      random_(static_cast<uint32_t>(env.runtime.random())),
      job_(env.dispatcher, "bcache-alloc", [this] { return step(); }) {}

void Allocator::set_helpers(std::function<void()> wake_gc,
                            std::function<void(const Lock&)> let_go) {
  wake_gc_ = std::move(wake_gc);
  let_go_ = std::move(let_go);
}

void Allocator::take_stock(const Lock& lock, size_t device, uint32_t limit) {
  Stock& stock = stock_[device];
  // Buckets below the old limit are listed already, or are in someone's hands.
  const uint32_t known = std::max(stock.in_use ? stock.limit : 0, env_.geometry.first_bucket());
  stock.in_use = limit != 0;
  stock.limit = std::min(limit, table_.size(device));
  std::erase_if(stock.free, [&](BucketId id) { return id.index() >= stock.limit; });
  std::erase_if(stock.invalidated, [&](auto item) { return item.first.index() >= stock.limit; });
  for (uint32_t index = known; index < stock.limit; ++index) {
    const BucketId id = BucketId::on(device, index);
    const Bucket& bucket = table_.at(lock, id);
    if (bucket.record.use == BucketUse::kFree && !bucket.metadata) stock.free.push_back(id);
  }
  job_.wake();
}

size_t Allocator::free_target(const Lock& lock, size_t device) const {
  constexpr uint64_t kMostPercent = 20;
  const uint64_t total = table_.census(lock, device).total();
  const uint64_t percent = env_.settings.freelist_percent.get();
  const uint64_t spare = percent != 0 ? total * std::min(percent, kMostPercent) / 100
                                      : std::min<uint64_t>(total / 128, 2 * kMostPerRefill);
  return floor_for(Reserve::kData) + std::max<uint64_t>(spare, 1);
}

uint64_t Allocator::hold_limit(uint64_t buckets) {
  return std::min(buckets * kHoldPercent / 100,
                  buckets - floor_for(Reserve::kData) - kForCleanData);
}

int64_t Allocator::snapshot_margin(uint64_t buckets) {
  const uint64_t spare = buckets - hold_limit(buckets) - floor_for(Reserve::kData) - kForCleanData;
  return static_cast<int64_t>(spare / 2);
}

int64_t Allocator::room_to_hold(const Lock& lock) const {
  int64_t room = std::numeric_limits<int64_t>::max();
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (!devices_.present(device)) continue;
    const BucketCensus& census = table_.census(lock, device);
    room = std::min(room, static_cast<int64_t>(hold_limit(census.total())) -
                              static_cast<int64_t>(census.held + census.metadata));
  }
  return room;
}

double Allocator::hold_pressure(const Lock& lock) const {
  double pressure = 0;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (!devices_.present(device)) continue;
    const BucketCensus& census = table_.census(lock, device);
    pressure = std::max(pressure, static_cast<double>(census.held + census.metadata) /
                                      static_cast<double>(hold_limit(census.total())));
  }
  return pressure;
}

bool Allocator::has_unused_space(const Lock& lock) const {
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (devices_.present(device) && stock_[device].free.size() > free_target(lock, device) + 1) {
      return true;
    }
  }
  return false;
}

ByteCount Allocator::unused_space(const Lock& lock) const {
  // The margin keeps GC from dooming buckets, lets a sample of victims find the empty ones, and is
  // room for the index.
  constexpr uint64_t kMarginShare = 32;
  constexpr uint64_t kLeastMargin = 3;
  uint64_t least = UINT32_MAX;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (!devices_.present(device)) continue;
    const BucketCensus& census = table_.census(lock, device);
    const uint64_t unused = census.free + census.empty;
    const uint64_t kept = free_target(lock, device) + census.total() / kMarginShare + kLeastMargin;
    least = std::min(least, unused - std::min(unused, kept));
  }
  // Clean data goes to a mirror's devices in turn.
  return env_.geometry.bucket_size * least * devices_.present_count();
}

Result<BucketId> Allocator::allocate(Lock& lock, size_t device, Reserve reserve) {
  Stock& stock = stock_[device];
  bool shaken_loose = false;
  while (stock.free.size() <= floor_for(reserve)) {
    if (devices_.failed()) return devices_.failure();
    if (!devices_.present(device)) return no_space();
    if (stock.incoming() != 0) {
      TRY(harvest(lock, device));
    } else if (reserve != Reserve::kMetadata && !journal_.has_room(lock)) {
      TRY(journal_.wait_for_room(lock));
    } else if (invalidate_some(lock, device, reserve) == 0) {
      if (std::exchange(shaken_loose, true)) return no_space();
      // Buckets whose data is still in memory are free to go once it is written.
      if (reserve == Reserve::kMetadata) let_go_(lock);
      wake_gc_();
      TRY(journal_.commit(lock));
    }
  }
  const BucketId id = stock.free.front();
  stock.free.pop_front();
  const size_t low_water = (free_target(lock, device) + floor_for(Reserve::kData)) / 2;
  if (stock.free.size() + stock.incoming() <= low_water) job_.wake();
  wake_gc_();
  return id;
}

void Allocator::give_back(const Lock& /*lock*/, BucketId id) {
  Stock& stock = stock_[id.device()];
  if (id.index() < stock.limit) stock.free.push_front(id);
}

bool Allocator::can_invalidate(const Bucket& bucket, Reserve reserve) {
  if (bucket.record.use == BucketUse::kFree || bucket.record.is_held() || bucket.holds != 0) {
    return false;
  }
  // The last generation is for the checkpoint that GC needs in order to give more.
  const int limit = env_.geometry.generation_mask() - (reserve == Reserve::kMetadata ? 0 : 1);
  if (table_.generations_in_use(bucket) < limit || !env_.runtime.upholds(Rule::kLimitGenerations)) {
    return true;
  }
  staleness_.generations_running_out = true;
  return false;
}

// The highest goes first.
double Allocator::eviction_score(const Lock& lock, const Bucket& bucket, const WorthScale& scale) {
  constexpr double kAboveAnyAge = 1e18;
  const double age = table_.age(lock, bucket) + 1.0;
  if (bucket.record.live == 0) return 2 * kAboveAnyAge;
  if (bucket.condemned) return kAboveAnyAge;
  const Replacement policy = env_.settings.replacement.get();
  switch (policy) {
    case Replacement::kRandom:
      return static_cast<double>(random_());
    case Replacement::kFifo:
      return age;
    case Replacement::kLru:
    case Replacement::kFrequency:
      break;
  }
  // A bucket that GC is still saving data from is the last resort.
  if (bucket.evacuating) return 0;
  if (policy == Replacement::kLru) return age / bucket.record.live;
  const double by_worth = scale.discounted(table_.age(lock, bucket), Sector(bucket.record.live));
  return 1 + by_worth / (bucket.on_probation ? UINT32_MAX : 1);
}

std::vector<BucketId> Allocator::choose(const Lock& lock, size_t device, size_t count,
                                        Reserve reserve, bool skip_condemned) {
  // Neighbours tend to be of one age, so a sample strides over the device. The stride is a prime
  // above any bucket count: it visits every bucket before it repeats.
  constexpr uint64_t kStride = 2'654'435'761;
  Stock& stock = stock_[device];
  const uint32_t first = env_.geometry.first_bucket();
  const uint64_t total = table_.size(device) - first;
  const size_t enough = std::max(kCandidates, count * 8);
  const WorthScale scale = table_.worth_scale(lock);
  std::vector<std::pair<double, BucketId>> candidates;
  for (uint64_t seen = 0; seen < total && candidates.size() < enough; ++seen) {
    stock.scan_cursor = (stock.scan_cursor + kStride) % total;
    const BucketId id = BucketId::on(device, first + stock.scan_cursor);
    const Bucket& bucket = table_.at(lock, id);
    if (id.index() >= stock.limit || !can_invalidate(bucket, reserve)) continue;
    if (skip_condemned && (bucket.condemned || bucket.evacuating || bucket.record.live == 0))
      continue;
    candidates.emplace_back(-eviction_score(lock, bucket, scale), id);
  }
  const auto best = candidates.begin() + static_cast<ptrdiff_t>(std::min(count, candidates.size()));
  std::partial_sort(candidates.begin(), best, candidates.end());
  std::vector<BucketId> chosen;
  for (auto it = candidates.begin(); it != best; ++it) chosen.push_back(it->second);
  return chosen;
}

std::vector<BucketId> Allocator::next_victims(const Lock& lock, size_t device, size_t count) {
  return choose(lock, device, count, Reserve::kData, true);
}

size_t Allocator::invalidate_some(const Lock& lock, size_t device, Reserve reserve) {
  Stock& stock = stock_[device];
  const size_t have = stock.free.size() + stock.incoming();
  const size_t target = free_target(lock, device);
  if (have >= target || !journal_.has_reserved_room(lock, kBucketRecordCost * kMostPerRefill)) {
    return 0;
  }
  const std::vector<BucketId> victims =
      choose(lock, device, std::min(target - have, kMostPerRefill), reserve, false);
  for (const BucketId id : victims) {
    const Bucket& bucket = table_.at(lock, id);
    if (bucket.record.live != 0) env_.statistics.counters.add(CacheCounter::kEvictedBuckets);
    staleness_.evicted += Sector(bucket.record.live);
    table_.invalidate(lock, id);
    stock.invalidated.emplace_back(id, journal_.open_sequence(lock));
    staleness_.generations_running_out |=
        table_.generations_in_use(bucket) > env_.geometry.generation_mask() / 2;
  }
  if (staleness_.generations_running_out) wake_gc_();
  return victims.size();
}

Status Allocator::harvest(Lock& lock, size_t device) {
  Stock& stock = stock_[device];
  if (stock.invalidated.empty()) {
    if (stock.discarding != 0) discarded_.wait(lock);
    return {};
  }
  const uint64_t sequence = stock.invalidated.back().second;
  if (env_.runtime.upholds(Rule::kCommitBeforeReuse)) TRY(journal_.commit_through(lock, sequence));

  std::vector<BucketId> ready;
  while (!stock.invalidated.empty() && stock.invalidated.front().second <= sequence) {
    ready.push_back(stock.invalidated.front().first);
    stock.invalidated.pop_front();
  }
  if (env_.settings.discard.get()) {
    stock.discarding += ready.size();
    {
      const Unlocked unlocked(lock);
      for (const BucketId id : ready) {
        devices_.discard(device,
                         ByteRange::at(env_.geometry.offset_of(id), env_.geometry.bucket_size));
      }
    }
    stock.discarding -= ready.size();
    discarded_.notify_all();
  }
  for (const BucketId id : ready) {
    if (id.index() < stock.limit) stock.free.push_back(id);
  }
  return {};
}

Duration Allocator::step() {
  Lock lock(env_.metadata);
  bool progressed = false;
  for (size_t device = 0; device < kMaxDevices; ++device) {
    if (!stock_[device].in_use || !devices_.present(device)) continue;
    if (!journal_.wait_for_room(lock)) break;
    progressed |= invalidate_some(lock, device, Reserve::kData) != 0;
    if (!harvest(lock, device)) break;
  }
  return progressed ? kAgain : kUntilWoken;
}

}  // namespace bcache
