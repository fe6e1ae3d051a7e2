#include "engine/policy/worth.h"

#include <array>
#include <cmath>

namespace bcache {
namespace {

// For each Merit.
constexpr std::array kWeights = {1.0 / 16, 1.0 / 8, 1.0 / 3, 1.0, 2.0};
// A shorter request saves no more for its size, and a longer one no less: bytes cost time too.
constexpr Sector kShortestRequest = to_sectors(4_KiB);
constexpr Sector kLongestRequest = to_sectors(128_KiB);

constexpr double kHalfLivesPerCacheful = 4;
// Ages must stay far from wrapping around.
constexpr double kLongestHalfLife = 1 << 24;
constexpr double kHalfLivesToNothing = 16;
// An age of 0 stands for this many requests for each 4 KiB.
constexpr double kMostRequestsPerBlock = 4;

constexpr uint64_t kAdmittedPerCarried = 4;

double in_double(Sector sectors) { return static_cast<double>(sectors.value); }

}  // namespace

double worth_of(Merit merit, Sector amount, Sector request) {
  const double requests =
      in_double(amount) / in_double(std::clamp(request, kShortestRequest, kLongestRequest));
  return requests * kWeights.at(static_cast<size_t>(merit));
}

WorthScale WorthScale::of(Sector bucket, uint64_t ticks_per_cacheful) {
  return {bucket, std::clamp(static_cast<double>(ticks_per_cacheful) / kHalfLivesPerCacheful, 1.0,
                             kLongestHalfLife)};
}

uint32_t WorthScale::worthless() const {
  return static_cast<uint32_t>(half_life * kHalfLivesToNothing);
}

double WorthScale::after_gaining(uint32_t age, double worth) const {
  const double most = kMostRequestsPerBlock * static_cast<double>(bucket / kShortestRequest);
  const double share = std::exp2(-static_cast<double>(age) / half_life) + worth / most;
  return std::clamp(-std::log2(share) * half_life, 0.0, static_cast<double>(age));
}

double WorthScale::discounted(uint32_t age, Sector live) const {
  return age + half_life * std::log2(in_double(bucket) / in_double(live));
}

void CarryAllowance::earn(Sector admitted, Sector capacity) {
  earned_ = std::min(earned_ + admitted, capacity);
}

bool CarryAllowance::spend(Sector carried) {
  if (carried * kAdmittedPerCarried > earned_) return false;
  earned_ -= carried * kAdmittedPerCarried;
  return true;
}

// Two thirds must be hot while the allowance is ample, and one third when it has run out.
bool CarryAllowance::spares(Sector hot, Sector bucket, Sector capacity) const {
  const double ample = std::min(2 * in_double(earned_) / in_double(capacity), 1.0);
  return in_double(hot) * 3 >= in_double(bucket) * (1 + ample);
}

}  // namespace bcache
