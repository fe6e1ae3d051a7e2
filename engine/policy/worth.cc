#include "engine/policy/worth.h"

#include <array>
#include <cmath>

namespace bcache {
namespace {

// For each Merit.
constexpr std::array kWeights = {1.0 / 16, 1.0 / 8, 1.0 / 3, 1.0, 2.0, 4.0};
// A shorter request saves no more for its size, and a longer one no less: bytes cost time too.
constexpr Sector kShortestRequest = to_sectors(4_KiB);
constexpr Sector kLongestRequest = to_sectors(128_KiB);
// Or a new working set of long requests would take many passes to displace an old one of short.
constexpr Sector kLongestReturn = to_sectors(16_KiB);
constexpr Sector kScanningRequest = to_sectors(64_KiB);

constexpr double kHalfLivesPerCacheful = 4;
// Ages must stay far from wrapping around.
constexpr double kLongestHalfLife = 1 << 24;
constexpr double kHalfLivesToNothing = 16;
// An age of 0 stands for this many requests for each 4 KiB.
constexpr double kMostRequestsPerBlock = 4;

// Data that comes back ages the rest this much faster, once there is more than kReturnsPerHit of it
// for each sector that turns hot. Hits are remembered for one part in kProofShare of a cacheful.
constexpr uint64_t kHaste = 8;
constexpr uint64_t kReturnsPerHit = 8;
constexpr uint64_t kProofShare = 8;

constexpr uint64_t kAdmittedPerCarried = 4;

double in_double(Sector sectors) { return static_cast<double>(sectors.value); }

}  // namespace

double worth_of(Merit merit, Sector amount, Sector request) {
  if (merit == Merit::kWarmed) request = kShortestRequest;
  if (merit == Merit::kReturned) request = std::min(request, kLongestReturn);
  const double requests =
      in_double(amount) / in_double(std::clamp(request, kShortestRequest, kLongestRequest));
  return requests * kWeights.at(static_cast<size_t>(merit));
}

Sector Ageing::by_storing(Merit merit, Sector amount, Sector request) {
  // What looks like a scan is little sign that the rest is no longer needed.
  if (merit <= Merit::kAskedFor && request >= kScanningRequest) return amount / 2;
  if (merit != Merit::kReturned) return amount;
  // But if evicted data keeps coming back while cached data goes unread, the work has moved on.
  const Sector unanswered = amount - std::min(amount, proof_);
  proof_ -= amount - unanswered;
  return amount - unanswered + unanswered * kHaste;
}

void Ageing::note_hot(Sector turned_hot, Sector capacity) {
  proof_ = std::min(proof_ + turned_hot * kReturnsPerHit, capacity / kProofShare);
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
