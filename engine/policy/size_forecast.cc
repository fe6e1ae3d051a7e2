#include "engine/policy/size_forecast.h"

#include <cmath>

namespace bcache {
namespace {

using Chances = std::array<double, ReuseTally::kBins>;

// The last bin that exact LRU would hit.
constexpr size_t kPresentBin = ReuseTally::kFarBin - (kCurveSizes.size() - kPresentSize);
// Enough for a standard error of about three points.
constexpr double kLeastEvidence = 400;
// Until this much has been used, much of what a warm cache holds has not been seen.
constexpr double kCachefulsToKnowWarmCache = 2;
// A share of the reads that is too small to go by.
constexpr double kDoubt = 0.001;
// Less is not worth a larger cache.
constexpr double kLeastGain = 0.01;
constexpr double kLeastGainInBytes = 0.05;

// The chance of a miss in each bin under exact LRU, if it misses `far` of what it does not hold.
Chances chances_by_lru(double far) {
  Chances chances{};
  std::fill(chances.begin() + kPresentBin + 1, chances.end(), far);
  return chances;
}

// Where a bin has few reads, LRU is believed. But reads that miss though they would easily fit, as
// a stream's do, would also miss if they were nearer still.
Chances chances_as_measured(const ReuseTally& tally, const CacheRoom& room) {
  const double doubt = tally.measured.all * kDoubt;
  const auto chance_in = [&](size_t bin, double expected) {
    return (tally.sampled[bin].missed + doubt * expected) / (tally.sampled[bin].all + doubt);
  };
  const size_t last_that_fits = room.has_filled ? kPresentBin - 1 : kPresentBin;
  Chances chances = chances_by_lru(chance_in(ReuseTally::kFarBin, 1));
  for (size_t bin = ReuseTally::kFarBin; bin-- > 0;)
    chances[bin] = chance_in(bin, chances[bin < last_that_fits ? bin + 1 : bin]);
  return chances;
}

double sampled_misses_at(size_t point, const ReuseTally& tally, const Chances& chances) {
  double misses = tally.sampled[ReuseTally::kFarBin].all * chances[ReuseTally::kFarBin];
  for (size_t bin = 0; bin < ReuseTally::kFarBin; ++bin) {
    const size_t shifted = std::max(bin + kPresentSize, point) - point;
    misses += tally.sampled[bin].all * chances[std::min(shifted, ReuseTally::kFarBin)];
  }
  return misses;
}

// Scaled to agree with the measured misses at the present size. In a smaller cache the scale is at
// most 1, or a few unexplained misses would be multiplied without limit.
double misses_at(size_t point, const ReuseTally& tally, const Chances& chances) {
  const double measured = tally.measured.missed;
  const double now = sampled_misses_at(kPresentSize, tally, chances);
  const double then = sampled_misses_at(point, tally, chances);
  if (point >= kPresentSize) return now > 0 ? measured * then / now : measured;
  const double doubt = tally.measured.all * kDoubt;
  return measured + (then - now) * std::min((measured + doubt) / (now + doubt), 1.0);
}

bool can_tell(const ReuseTally& tally, const ReuseProfile& profile) {
  if (tally.evidence < kLeastEvidence || tally.measured.all <= 0) return false;
  return !profile.started_warm || profile.cachefuls_seen >= kCachefulsToKnowWarmCache ||
         !profile.room.has_filled || tally.measured.missed < tally.measured.all * kLeastGain;
}

HitCurve curve_of(const ReuseTally& tally, const CacheRoom& room) {
  const Chances by_lru = chances_by_lru(1);
  const Chances measured = chances_as_measured(tally, room);
  const auto hits_at = [&](size_t point) {
    const double misses = (misses_at(point, tally, by_lru) + misses_at(point, tally, measured)) / 2;
    return std::clamp(1 - misses / tally.measured.all, 0.0, 1.0);
  };
  HitCurve curve;
  double hits = 0;
  for (size_t point = kPresentSize; point < curve.size(); ++point)
    curve[point] = hits = std::max(hits, hits_at(point));
  hits = hits_at(kPresentSize);
  for (size_t point = kPresentSize; point-- > 0 && room.size_at(point) >= room.smallest;)
    curve[point] = hits = std::min(hits, hits_at(point));
  return curve;
}

double gain_of(const HitCurve& curve) {
  return curve.back().value_or(0) - curve[kPresentSize].value_or(0);
}

}  // namespace

size_t ReuseTally::bin_of(double distance) {
  const double bin = kPresentBin + std::ceil(2 * std::log2(distance));
  return static_cast<size_t>(std::clamp<double>(bin, 0, kFarBin));
}

void ReuseTally::add(const ReuseTally& other, double weight) {
  const auto add_to = [weight](Outcomes& sum, const Outcomes& more) {
    sum = {sum.all + more.all * weight, sum.missed + more.missed * weight};
  };
  add_to(measured, other.measured);
  for (size_t bin = 0; bin < kBins; ++bin) add_to(sampled[bin], other.sampled[bin]);
  evidence += other.evidence * weight;
}

void ReuseProfile::add(const ReuseProfile& other) {
  requests.add(other.requests);
  bytes.add(other.bytes);
  if (!other.room.capacity) return;
  room = other.room;
  cachefuls_seen = other.cachefuls_seen;
  started_warm = other.started_warm;
}

SizeForecast forecast_sizes(const ReuseProfile& profile) {
  using enum SizeForecast::Verdict;
  SizeForecast forecast;
  HitCurve& requests = forecast.requests;
  if (can_tell(profile.requests, profile)) requests = curve_of(profile.requests, profile.room);
  if (can_tell(profile.bytes, profile)) forecast.bytes = curve_of(profile.bytes, profile.room);
  // Nothing was evicted, so more room would have kept nothing more.
  if (!profile.room.has_filled)
    std::fill(requests.begin() + kPresentSize + 1, requests.end(), requests[kPresentSize]);

  if (gain_of(requests) >= kLeastGain) {
    forecast.verdict = kLargerHelps;
  } else if (gain_of(forecast.bytes) >= kLeastGainInBytes) {
    forecast.verdict = kLargerHelpsBytes;
  } else if (forecast.bytes[kPresentSize]) {
    forecast.verdict = profile.room.has_filled ? kLargerDoesNotHelp : kNotFull;
  }
  return forecast;
}

}  // namespace bcache
