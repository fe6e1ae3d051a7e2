#include "engine/policy/miss_curve.h"

#include <cmath>

namespace bcache {
namespace {

constexpr int64_t kTouchesPerSurvey = 512;
constexpr ByteCount kUsualRead = 4_KiB;
// Beyond that it is quicker to go through the whole list.
constexpr uint64_t kMostLookupsToForget = 4096;

double real(uint64_t count) { return static_cast<double>(count); }
double real(ByteCount bytes) { return real(bytes.value); }
double real(Sector sectors) { return real(to_bytes(sectors)); }  // In bytes.

void add_sample(ReuseTally& tally, size_t bin, double weight, double share_missed) {
  tally.sampled[bin].all += weight;
  tally.sampled[bin].missed += weight * share_missed;
  tally.evidence += 1;
}

}  // namespace

MissCurve::Account& MissCurve::account(uint16_t volume) {
  const Lock lock(mutex_);
  return accounts_[volume];
}

void MissCurve::record_read(Account& account, SectorRange range, ReadKind kind, Sector missed) {
  using enum Account::Count;
  const bool is_streamed = kind == ReadKind::kStreamed;
  account.counts_.add(is_streamed ? kStreamed : missed ? kMisses : kHits);
  if (missed) account.counts_.add(kMissedBytes, to_bytes(missed));
  if (missed < range.length()) account.counts_.add(kHitBytes, to_bytes(range.length() - missed));

  const Sector first = sample().first_in(range);
  if (first == range.end || kind == ReadKind::kThin) return;

  const Lock lock = lock_for_sampling();
  const auto use = is_streamed ? RecencyList::Use::kStreamed : RecencyList::Use::kCached;
  const Touched touched = touch(lock, {first, range.end}, use);
  if (!touched.amount) return;
  const size_t bin = bin_of(lock, touched, !missed);
  const double length = real(range.length());
  add_sample(account.bytes_, bin, real(touched.amount), real(missed) / length);
  if (is_streamed) return;
  // A long read is more likely to be sampled, and so stands for fewer reads.
  add_sample(account.requests_, bin, real(touched.amount) / length, missed ? 1 : 0);
  age(lock, to_bytes(touched.amount));
}

void MissCurve::record_fill(SectorRange range) {
  const Sector first = sample().first_in(range);
  if (first != range.end) touch(lock_for_sampling(), {first, range.end}, RecencyList::Use::kCached);
}

void MissCurve::forget(SectorRange range) {
  const SectorSample chosen = sample();
  Sector sector = chosen.first_in(range);
  if (sector == range.end) return;
  const Lock lock(mutex_);
  if (range.length() / chosen.stride() > kMostLookupsToForget) {
    return list_.forget_if([&](Sector each) { return each >= range.begin && each < range.end; });
  }
  for (; sector != range.end; sector = chosen.next(sector, range.end)) list_.forget(sector);
}

Lock MissCurve::lock_for_sampling() {
  Lock lock(mutex_);
  if (touches_until_survey_ > 0) return lock;
  lock.unlock();
  const CacheRoom room = survey_();
  lock.lock();
  adopt(lock, room);
  return lock;
}

void MissCurve::adopt(const Lock& lock, const CacheRoom& room) {
  touches_until_survey_ = kTouchesPerSurvey;
  bool has_filled = room.has_filled;
  if (!room_.capacity) {
    started_warm_ = !room.is_empty;
  } else if (room.capacity != room_.capacity) {
    // How reads fared at the old size says little of the new one.
    for (auto& [volume, account] : accounts_) reset(lock, account);
  } else {
    has_filled |= room_.has_filled || room.evictions > room_.evictions;
  }
  room_ = room;
  room_.has_filled = has_filled;
}

MissCurve::Touched MissCurve::touch(const Lock& lock, SectorRange range, RecencyList::Use use) {
  Touched touched;
  if (!room_.capacity) return touched;
  for (Sector sector = sample().first_in(range); sector != range.end;
       sector = sample().next(sector, range.end)) {
    if (list_.is_full()) {
      make_room(lock);
      if (!sample().contains(sector)) continue;
    }
    const std::optional<uint32_t> ahead = list_.touch(sector, use);
    touched.has_new |= !ahead;
    touched.farthest = std::max(touched.farthest, sample().stride() * (ahead.value_or(0) + 1));
    touched.amount += sample().stride();
    --touches_until_survey_;
  }
  cachefuls_seen_ += real(touched.amount) / real(room_.capacity);
  return touched;
}

size_t MissCurve::bin_of(const Lock& /*lock*/, const Touched& touched, bool hit) const {
  const auto distance = [&](Sector ahead) {
    return (real(ahead) + real(room_.reserved)) / real(room_.capacity);
  };
  if (!touched.has_new) return ReuseTally::bin_of(distance(touched.farthest));
  // Data that is new to the list but hits was cached before all the rest, if that leaves it room.
  const double behind_all = distance(sample().stride() * list_.length());
  return hit && behind_all < 1 ? ReuseTally::bin_of(behind_all) : ReuseTally::kFarBin;
}

void MissCurve::make_room(const Lock& /*lock*/) {
  const Sector horizon = to_sectors(room_.capacity) * kCurveSizes.back() / 100;
  while (list_.cut_at(horizon / sample().stride() + 1) > RecencyList::kMostKept) {
    const SectorSample sparser(level_.fetch_add(1, std::memory_order_relaxed) + 1);
    list_.forget_if([&](Sector sector) { return !sparser.contains(sector); });
  }
  list_.rebuild();
}

// Brings what has been counted without the lock into the tallies.
void MissCurve::settle(const Lock& /*lock*/, Account& account) {
  using enum Account::Count;
  const auto counts = account.counts_.snapshot();
  const auto rise = [&](Account::Count count) {
    return real(counts[count] - account.tallied_[count]);
  };
  // Reads that keep missing the sample are evidence too: their data must be small.
  const double reads = rise(kHits) + rise(kMisses);
  const double stride = real(sample().stride()) / real(kUsualRead);
  account.requests_.add({.measured = {reads, rise(kMisses)}, .evidence = reads / stride});
  account.bytes_.add({.measured = {rise(kHitBytes) + rise(kMissedBytes), rise(kMissedBytes)},
                      .evidence = (reads + rise(kStreamed)) / stride});
  account.tallied_ = counts;
}

void MissCurve::reset(const Lock& lock, Account& account) {
  settle(lock, account);
  account.requests_ = account.bytes_ = {};
}

void MissCurve::age(const Lock& lock, ByteCount read) {
  read_since_fading_ += read;
  if (read_since_fading_ < room_.capacity) return;
  const double lost = 1 - std::exp2(-real(read_since_fading_) / real(room_.capacity) / kHalfLife);
  read_since_fading_ = 0_B;
  for (auto& [volume, account] : accounts_) {
    settle(lock, account);
    for (ReuseTally* tally : {&account.requests_, &account.bytes_}) tally->add(*tally, -lost);
  }
}

std::map<uint16_t, ReuseProfile> MissCurve::profiles() {
  const CacheRoom room = survey_();
  const Lock lock(mutex_);
  adopt(lock, room);
  std::map<uint16_t, ReuseProfile> profiles;
  for (auto& [volume, account] : accounts_) {
    settle(lock, account);
    profiles[volume] = {account.requests_, account.bytes_, room_, cachefuls_seen_, started_warm_};
  }
  return profiles;
}

void MissCurve::clear(uint16_t volume) {
  const Lock lock(mutex_);
  if (const auto found = accounts_.find(volume); found != accounts_.end())
    reset(lock, found->second);
}

void MissCurve::clear() {
  const Lock lock(mutex_);
  for (auto& [volume, account] : accounts_) reset(lock, account);
}

ByteCount MissCurve::memory() {
  const Lock lock(mutex_);
  return list_.memory() + ByteCount(accounts_.size() * sizeof(Account));
}

}  // namespace bcache
