#include "engine/identity/clean_samples.h"

#include <deque>

#include "engine/base/checksum.h"

namespace bcache {
namespace {

constexpr size_t kCandidatesPerLookup = 32;
constexpr size_t kLookupsPerSample = 4;
// Enough to narrow the largest volume down to where its data is.
constexpr size_t kSpareLookups = 64;

// A chunk's checksum is of all that was stored, so it says nothing of one that is partly replaced.
bool is_checkable(const Extent& chunk) {
  return chunk.skip == 0 && chunk.range.length() == Sector(chunk.stored);
}

// Data says more than a hole does.
std::optional<Extent> first_sample_among(const std::vector<Extent>& extents) {
  std::optional<Extent> hole;
  for (const Extent& extent : extents) {
    if (extent.dirty) continue;
    if (extent.reads_zero()) {
      if (!hole) hole = extent.clipped(extent.range.first(Extent::kChunk));
      continue;
    }
    for (const Extent& chunk : extent.split_into_chunks()) {
      if (is_checkable(chunk)) return chunk;
    }
  }
  return hole;
}

}  // namespace

// Each range is cut at a random point, and both parts wait their turn. A part that turns out to be
// empty is dropped, so the search closes in on the data.
std::vector<Extent> choose_clean_samples(Runtime& runtime, ExtentMap& map, SectorRange range,
                                         size_t count) {
  std::vector<Extent> samples;
  std::deque<SectorRange> ranges = {range};
  for (size_t lookups = count * kLookupsPerSample + kSpareLookups;
       lookups > 0 && !ranges.empty() && samples.size() < count; --lookups) {
    const SectorRange whole = ranges.front();
    ranges.pop_front();
    if (whole.empty()) continue;
    const Sector quarter = whole.length() / 4;
    const Sector cut =
        whole.begin +
        (quarter + Sector(runtime.random() % (quarter.value * 2 + 1))).round_down(Extent::kChunk);
    std::vector<Extent> extents;
    // What cannot be looked up is no evidence either way.
    const Result<Sector> reached =
        map.lookup({cut, whole.end}, extents, {.limit = kCandidatesPerLookup});
    const std::optional<Extent> sample = first_sample_among(extents);
    if (sample) samples.push_back(*sample);
    const Sector next = sample ? sample->range.end : reached ? *reached : whole.end;
    for (const SectorRange part : {SectorRange{whole.begin, cut}, {next, whole.end}}) {
      if (!part.empty()) ranges.push_back(part);
    }
  }
  return samples;
}

void compare_with_clean(const Extent& clean, uint32_t data_seed, const Probe& probe,
                        Testimony& testimony) {
  if (!probe.was_read() || !clean.range.overlaps(probe.range)) return;
  const Extent covered = clean.clipped(probe.range);
  for (const Extent& part :
       covered.has_data() ? covered.split_into_chunks() : std::vector{covered}) {
    if (part.has_data() && !is_checkable(part)) continue;
    const ConstBytes found = probe.part(part.range);
    if (part.has_data() ? crc32c(data_seed, found) == part.checksums[0] : is_zero(found)) {
      ++testimony.matches;
      if (is_zero(found)) continue;
      ++testimony.matches_with_data;
      ++testimony.sure_matches_with_data;
    } else if (!testimony.contradiction) {
      const Sector base = VolumeId::at(part.range.begin).span().begin;
      testimony.contradiction = to_bytes(part.range.begin - base);
    }
  }
}

}  // namespace bcache
