#include "engine/volume/profile_load.h"

#include <fmt/core.h>

#include "engine/base/text.h"

namespace bcache {
namespace {

// A client waits for the whole fetch that has its data, so they are not long.
constexpr ByteCount kLongestProfileFetch = 1_MiB;
// With more, the end of a profile could evict its beginning.
constexpr uint64_t kProfilePercent = 75;

}  // namespace

ProfileLoad::ProfileLoad(Store& store, BackingLink& link, Filler& filler, const Profile& profile,
                         Filler::Purpose purpose)
    : link_(link), filler_(filler), purpose_(purpose) {
  const ByteCount capacity = store.capacity(Lock(store.env.metadata));
  plan_ = plan_fetches(profile, {.disk = link.sectors().length(),
                                 .room = to_sectors(capacity / 100 * kProfilePercent),
                                 .request = to_sectors(kLongestProfileFetch)});
  for (const SectorRange fetch : plan_.fetches) total_ += to_bytes(fetch.length());
}

Status ProfileLoad::fetch_next() {
  const size_t index = next_++;
  if (index >= plan_.fetches.size()) return {};
  const SectorRange fetch = plan_.fetches[index];
  const SectorRange range = SectorRange::at(link_.sectors().begin + fetch.begin, fetch.length());
  Status fetched = or_out_of_memory([&] { return filler_.fetch_missing(range, purpose_); });
  done_ += to_bytes(fetch.length()).value;
  return fetched;
}

Status ProfileLoad::check_fit() const {
  if (!plan_.left_out) return {};
  return Error{ENOSPC, fmt::format("only the first {} of the profile's {} is loaded, since a "
                                   "profile may take {}% of the cache",
                                   human_size(total_),
                                   human_size(total_ + to_bytes(plan_.left_out)), kProfilePercent)};
}

}  // namespace bcache
