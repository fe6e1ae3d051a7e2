// What the simulator lets pass because docs/safety.md allows it.
//
// Each excuse is granted only on the evidence of what the simulated devices did. An engine could
// still hide behind one, say by failing every request after one error, so each is counted and has a
// ceiling.
#pragma once

#include "engine/base/counters.h"
#include "engine/base/result.h"

namespace bcache::sim {

struct Plan;

enum class Excuse {
  kUndetectableCorruption,
  kRefusedStart,
  kLostData,
  kRetirement,
  kReportedLoss,
  kInheritedLoss,
  kFailedRequest,
  kTimeout,
  kUnreadableDirtyData,
  kUnreadableIndex,
  kCount,
};

class Excuses {
 public:
  void grant(Excuse kind) { ++granted_[kind]; }
  uint64_t operator[](Excuse kind) const { return granted_[kind]; }
  // Each kind is a share of the cuts, lives or requests of the trials whose faults can cause it.
  struct Occasions {
    uint64_t cuts = 0;
    uint64_t lives = 0;
    uint64_t requests = 0;
  };
  void add_trial(const Plan& plan, const Occasions& occasions);

  // Names a kind that is over its ceiling.
  Status check_ceilings() const;
  // One line for each kind.
  std::string table() const;

 private:
  std::string describe(Excuse kind) const;

  EnumArray<Excuse, uint64_t> granted_;
  EnumArray<Excuse, uint64_t> occasions_;
};

}  // namespace bcache::sim
