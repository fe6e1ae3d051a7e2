// One pass through a profile, fetching what is not cached.
#pragma once

#include "engine/profile/fetch_plan.h"
#include "engine/store/store.h"
#include "engine/volume/filler.h"

namespace bcache {

// So many fetches at once are enough to fill any link.
inline constexpr uint32_t kMostProfileFetches = 32;

// Thread-safe. Fetches begin in the profile's order, however many threads share them.
class ProfileLoad {
 public:
  ProfileLoad(Store& store, BackingLink& link, Filler& filler, const Profile& profile,
              Filler::Purpose purpose);

  // How many threads are worth having. They take every connection: a client's miss gets the next
  // that is free.
  uint32_t threads() const { return std::min(link_.info().parallelism, kMostProfileFetches); }
  bool has_next() const { return next_ < plan_.fetches.size(); }
  // One that fails is not repeated.
  Status fetch_next();

  ByteCount total() const { return total_; }
  ByteCount done() const { return ByteCount(done_); }
  // ENOSPC, with the figures, if the cache is too small for all of the profile.
  Status check_fit() const;

 private:
  BackingLink& link_;
  Filler& filler_;
  const Filler::Purpose purpose_;
  FetchPlan plan_;
  ByteCount total_;
  std::atomic<size_t> next_ = 0;
  std::atomic<uint64_t> done_ = 0;
};

}  // namespace bcache
