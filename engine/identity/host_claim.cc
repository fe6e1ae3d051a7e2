#include "engine/identity/host_claim.h"

#include "engine/identity/writers.h"

namespace bcache {
namespace {

constexpr Duration kStakeInterval = std::chrono::seconds(5);

}  // namespace

Status HostClaim::become_writer(bool caches) {
  if (caches && !is_writer_) {
    TRY(occupy_(Occupation::kWriter));
    is_writer_ = true;
  }
  if (!must_note_writer_) return {};
  const std::lock_guard turn(gate_);
  if (!must_note_writer_ || volume_.runs.empty()) return {};
  if (const Status noted = note_writer(notes_, places_, volume_.runs.back()); !noted) {
    runtime_.log(Severity::kError,
                 noted.error()
                     .during("cannot note for this host's other caches that the backing is written")
                     .message);
  }
  must_note_writer_ = false;
  return {};
}

Status HostClaim::stake() {
  if (stands_ || !runtime_.upholds(Rule::kClaimBeforeDirty)) return {};
  const std::lock_guard turn(gate_);
  if (stands_) return {};
  if (runtime_.now() < next_attempt_) return Error{EBUSY, problem()};

  Status staked = occupy_(Occupation::kSole);
  if (staked) {
    may_stand_ = true;
    staked = claims_.stake(volume_.id, places_);
    if (!staked) {
      staked = staked.error().during(
          "cannot note in the state directory (BCACHE_STATE_DIR) that the backing is incomplete");
    }
  }
  stands_ = static_cast<bool>(staked);
  const std::string problem =
      staked ? ""
             : "writes wait for the backing, even in writeback mode: " + staked.error().message;
  if (!staked) next_attempt_ = runtime_.now() + kStakeInterval;
  if (!staked && problem != this->problem()) runtime_.log(Severity::kError, problem);
  const Lock lock(mutex_);
  problem_ = problem;
  return staked;
}

void HostClaim::withdraw() {
  const std::lock_guard turn(gate_);
  if (!may_stand_) return;
  stands_ = false;
  may_stand_ = false;
  const Status withdrawn = claims_.withdraw(volume_);
  // The backing is complete all the same, and the cache's next start tries again.
  if (!withdrawn) {
    runtime_.log(
        Severity::kError,
        withdrawn.error().during("cannot note that the backing is complete again").message);
  }
}

std::string HostClaim::problem() const {
  const Lock lock(mutex_);
  return problem_;
}

}  // namespace bcache
