#include "engine/volume/status_path.h"

namespace bcache {
namespace {

constexpr size_t kExtentsPerStatus = 1024;
// qemu asks for one run at a time, each time about all the rest of the disk.
constexpr size_t kExtentsPerRun = 32;

}  // namespace

Result<std::vector<Allocation>> StatusPath::block_status(StatusQuery query, bool remembers) {
  // The index first: what is dirty now may be on the backing by the time that is asked, but not
  // the other way round.
  const size_t limit = query.first_run_only ? kExtentsPerRun : kExtentsPerStatus;
  const SectorRange range = link_.sectors_covering(query.range);
  std::vector<Extent> dirty;
  const Result<Sector> reached = read_path_.find_dirty(range, dirty, limit);
  TRY(reached);
  ByteRange bytes = query.range.intersect(link_.bytes_of({range.begin, *reached}));
  const std::vector<SectorRange> gaps = gaps_between(dirty, {range.begin, *reached});
  if (gaps.empty()) return overlay(bytes, {}, dirty);

  query.range = bytes.intersect(link_.bytes_of({gaps.front().begin, *reached}));
  std::vector<Allocation> below;
  if (link_.health().answers()) {
    auto runs = filler_.block_status(query, remembers, Urgency::kOptional);
    if (runs) below = std::move(*runs);
  }
  if (below.empty()) below = recall(query.range, limit);
  bytes.end = below.back().range.end;
  return overlay(bytes, below, dirty);
}

// In place of a backing that cannot say: the holes that are cached. To call the rest data is never
// wrong.
std::vector<Allocation> StatusPath::recall(ByteRange bytes, size_t limit) {
  std::vector<Extent> known;
  const SectorRange range = link_.sectors_covering(bytes);
  if (devices_.failed()) return {{bytes}};
  const Result<Sector> reached = map_.lookup(range, known, {.limit = limit});
  if (!reached) return {{bytes}};
  bytes = bytes.intersect(link_.bytes_of({range.begin, *reached}));
  return overlay(bytes, {{bytes}}, known);
}

// `below` must cover whatever `above` leaves of `bytes`.
std::vector<Allocation> StatusPath::overlay(ByteRange bytes, const std::vector<Allocation>& below,
                                            const std::vector<Extent>& above) const {
  std::vector<Allocation> runs;
  auto run = below.begin();
  auto extent = above.begin();
  for (ByteCount at = bytes.begin; at < bytes.end; at = runs.back().range.end) {
    while (extent != above.end() && link_.bytes_of(extent->range).end <= at) ++extent;
    while (run != below.end() && run->range.end <= at) ++run;
    const ByteRange covered =
        extent != above.end() ? link_.bytes_of(extent->range) : ByteRange{bytes.end, bytes.end};
    const Allocation next =
        covered.begin <= at
            ? Allocation{{at, std::min(covered.end, bytes.end)},
                         extent->kind == ExtentKind::kHole,
                         extent->reads_zero()}
            : Allocation{{at, std::min(run->range.end, covered.begin)}, run->hole, run->zero};
    if (!runs.empty() && runs.back().hole == next.hole && runs.back().zero == next.zero) {
      runs.back().range.end = next.range.end;
    } else {
      runs.push_back(next);
    }
  }
  return runs;
}

}  // namespace bcache
