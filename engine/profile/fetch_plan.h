// Turning a profile into few requests.
//
// Neighbours are fetched together, at the turn of the one that is needed first. The narrowest gaps
// between them are fetched too, for as long as that adds no more than a share to the whole.
#pragma once

#include "engine/profile/profile.h"

namespace bcache {

struct FetchLimits {
  Sector disk;     // Its size. What lies beyond is left out without a word.
  Sector room;     // For all that is fetched.
  Sector request;  // The longest. No request crosses a multiple of it.
};

struct FetchPlan {
  std::vector<SectorRange> fetches;  // In order. No two overlap.
  Sector left_out;                   // The end of the profile, for lack of room.
};

FetchPlan plan_fetches(const Profile& profile, const FetchLimits& limits);

}  // namespace bcache
