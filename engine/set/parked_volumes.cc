#include "engine/set/parked_volumes.h"

#include <fmt/core.h>

namespace bcache {
namespace {

bool has_header(const VolumeRecord& volume, const Uuid& header) {
  return !header.is_null() && volume.backing_uuid == header;
}

bool shares_a_name(const VolumeRecord& volume, const BackingIdentity& now) {
  const BackingIdentity& then = volume.identity;
  const auto overlap = [](Place one, Place other) {
    return one.disk == other.disk && (one.part == other.part || one.part == 0 || other.part == 0);
  };
  return then.address == now.address || (now.medium != 0 && then.medium == now.medium) ||
         (!now.id.empty() && then.id == now.id) ||
         std::ranges::find_first_of(then.places, now.places, overlap) != then.places.end();
}

}  // namespace

std::vector<VolumeRecord> ParkedVolumes::oldest_first() {
  std::vector<VolumeRecord> parked;
  store_.volumes.for_each(Lock(store_.env.metadata), [&](const VolumeRecord& volume) {
    if (volume.is_parked()) parked.push_back(volume);
  });
  std::ranges::sort(parked, {}, &VolumeRecord::name);
  return parked;
}

// Nothing that an operator has yet to see may be hidden. Format 1 has no names to compare.
bool ParkedVolumes::may_swap(const AttachRequest& request) {
  if (!request.name.empty() || is_name_taken_ || request.is_continued) return false;
  const Lock lock(store_.env.metadata);
  const VolumeRecord* last = store_.volumes.find(lock, request.name);
  return last == nullptr ||
         !(last->dirty || last->thin || last->forced || last->identity.format1 ||
           last->accepts_any_backing || store_.unflushed.has_loss(lock, last->id));
}

std::optional<VolumeRecord> ParkedVolumes::choose(const AttachRequest& request,
                                                  const Uuid& header) {
  std::optional<VolumeRecord> last = catalog_.record_of(request.name);
  if (!may_swap(request)) return last;
  std::vector<VolumeRecord> known = oldest_first();
  if (last) known.push_back(*last);
  std::optional<VolumeRecord> chosen;
  for (const VolumeRecord& volume : known) {
    if (shares_a_name(volume, request.identity)) chosen = volume;
  }
  for (const VolumeRecord& volume : known) {
    if (has_header(volume, header)) chosen = volume;
  }
  if (chosen) chosen->name = request.name;
  return chosen;
}

Status ParkedVolumes::swap_in(const AttachRequest& request, const Uuid& header,
                              const std::optional<VolumeRecord>& chosen) {
  std::vector<VolumeRecord> parked = oldest_first();
  const std::optional<VolumeRecord> last = catalog_.record_of(request.name);
  const auto is_chosen = [&](const VolumeRecord& each) { return chosen && each.id == chosen->id; };
  const bool swaps = last ? !is_chosen(*last) : chosen.has_value();
  // Another export's attach may have dropped it while this one waited for its backing.
  if (swaps && chosen && std::erase_if(parked, is_chosen) == 0)
    return Error{EAGAIN, "its volume has made way for another meanwhile: try again"};
  is_name_taken_ |= request.name.empty();
  if (swaps) {
    if (last) parked.push_back(*last);
    const Lock lock(store_.env.metadata);
    size_t place = 0;
    for (VolumeRecord& volume : parked) {
      VolumeRecord& stored = *store_.volumes.find(lock, volume.id);
      stored.name = volume.name = fmt::format("{}{:04}", VolumeRecord::kParkedPrefix, place++);
      stored.pins = {};
    }
    if (chosen) store_.volumes.find(lock, chosen->id)->name = request.name;
  }
  // Inserting a key again puts its pin right. So does garbage collection, if this fails.
  if (swaps && last && !last->pins.empty())
    store_.map.edit(last->sectors(), [](const Lock&, Extent& key) { return key.pinned; }).ignore();

  size_t kept = 0;
  std::ranges::reverse(parked);
  for (const VolumeRecord& volume : parked) {
    // After a crash a header says that its disk is in use, and only the record shows by whom.
    const bool is_surplus = swaps && (kept == kMost || (volume.kind() == BackingKind::kPlain &&
                                                        !count_cached(volume, Sector(1))));
    if (is_surplus || has_header(volume, header) || shares_a_name(volume, request.identity)) {
      catalog_.discard(volume);
    } else {
      ++kept;
    }
  }
  if (swaps && last && catalog_.record_of(parked.front().name)) {
    store_.env.runtime.log(Severity::kNotice,
                           "the cache last served another disk. Its data is set aside, and is "
                           "dropped as room is needed");
  }
  // Names are not journaled. A failure retires the cache, which then disowns all its clean data.
  if (swaps || kept != parked.size()) store_.checkpointer.checkpoint().ignore();
  return {};
}

void ParkedVolumes::make_room_to_fill(const VolumeRecord& volume) {
  const auto unused = [&] { return store_.allocator.unused_space(Lock(store_.env.metadata)); };
  const std::vector<VolumeRecord> parked = oldest_first();
  if (parked.empty() || unused() >= volume.size) return;
  const Sector whole = volume.sectors().length();
  const ByteCount missing = to_bytes(whole - count_cached(volume, whole));
  for (const VolumeRecord& each : parked) {
    if (unused() < missing) catalog_.erase_data(each).ignore();  // The filling then stops short.
  }
}

Sector ParkedVolumes::count_cached(const VolumeRecord& volume, Sector enough) {
  constexpr size_t kKeysPerLookup = 256;
  Sector cached;
  for (SectorRange rest = volume.sectors(); !rest.empty() && cached < enough;) {
    std::vector<Extent> keys;
    const Result<Sector> reached = store_.map.lookup(rest, keys, {.limit = kKeysPerLookup});
    rest.begin = reached ? *reached : rest.end;
    for (const Extent& key : keys) cached += key.range.length();
  }
  return cached;
}

}  // namespace bcache
