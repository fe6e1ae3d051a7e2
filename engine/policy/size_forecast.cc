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
// Less is not worth a larger cache.
constexpr double kLeastGain = 0.01;
constexpr double kLeastGainInBytes = 0.05;

// Where a bin has few reads, exact LRU is believed.
Chances chances_of_missing(const ReuseTally& tally) {
  const double doubt = tally.measured.all / 1000;
  Chances chances{};
  double by_lru = 1;
  for (size_t bin = ReuseTally::kBins; bin-- > 0;) {
    if (bin <= kPresentBin) by_lru = 0;
    chances[bin] = (tally.sampled[bin].missed + doubt * by_lru) / (tally.sampled[bin].all + doubt);
    if (bin == ReuseTally::kFarBin) by_lru = chances[bin];
  }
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

bool can_tell(const ReuseTally& tally, const ReuseProfile& profile) {
  if (tally.evidence < kLeastEvidence || tally.measured.all <= 0) return false;
  return !profile.started_warm || profile.cachefuls_seen >= kCachefulsToKnowWarmCache ||
         !profile.room.has_filled || tally.measured.missed < tally.measured.all * kLeastGain;
}

// The curve passes through the measured ratio. Above it the sample says what share of the misses
// would remain, and below it how many more there would be.
HitCurve curve_of(const ReuseTally& tally, const CacheRoom& room) {
  const Chances chances = chances_of_missing(tally);
  const double sampled = sampled_misses_at(kPresentSize, tally, chances);
  const double missed = tally.measured.missed / tally.measured.all;
  HitCurve curve;
  double hits = 1 - missed;
  for (size_t point = kPresentSize; point < curve.size(); ++point) {
    const double remaining = sampled > 0 ? sampled_misses_at(point, tally, chances) / sampled : 1;
    curve[point] = hits = std::max(hits, 1 - missed * remaining);
  }
  hits = 1 - missed;
  for (size_t point = kPresentSize; point-- > 0 && room.size_at(point) >= room.smallest;) {
    const double more = (sampled_misses_at(point, tally, chances) - sampled) / tally.measured.all;
    curve[point] = hits = std::clamp(1 - missed - more, 0.0, hits);
  }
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
    forecast.verdict = kLargerHelpsStreams;
  } else if (forecast.bytes[kPresentSize]) {
    forecast.verdict = profile.room.has_filled ? kLargerDoesNotHelp : kNotFull;
  }
  return forecast;
}

}  // namespace bcache
