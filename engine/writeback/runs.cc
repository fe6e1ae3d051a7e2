#include "engine/writeback/runs.h"

#include <optional>

namespace bcache {
namespace {

// A client's miss may have to wait for one.
constexpr Sector kLongestDataRun = to_sectors(1_MiB);
constexpr Sector kLongestZeroRun = to_sectors(64_MiB);

class RunPlanner {
 public:
  explicit RunPlanner(const RunShape& shape) : shape_(shape) {}

  void add(const WriteRun& span) {
    const SectorRange whole = shape_.whole_units(span.range);
    if (shape_.whole_units_only) return extend(whole, span.kind);

    const SectorRange widened = shape_.grid.widen(span.range);
    if (span.kind == ExtentKind::kData || whole.empty()) return extend(widened, ExtentKind::kData);
    extend({widened.begin, whole.begin}, ExtentKind::kData);
    extend(whole, span.kind);
    extend({whole.end, widened.end}, ExtentKind::kData);
  }

  std::vector<WriteRun> finish() { return std::move(runs_); }

 private:
  void extend(SectorRange range, ExtentKind kind) {
    const Grid& grid = shape_.grid;
    const Sector longest =
        std::max(grid.unit, kind == ExtentKind::kData ? kLongestDataRun : kLongestZeroRun);
    const auto limit_of = [&](SectorRange run) { return grid.round_down(run.begin + longest); };
    range = range.intersect(
        {runs_.empty() ? shape_.volume.begin : runs_.back().range.end, shape_.volume.end});
    while (!range.empty() && runs_.size() < kMostRuns) {
      if (runs_.empty() || runs_.back().kind != kind || runs_.back().range.end != range.begin ||
          range.begin == limit_of(runs_.back().range)) {
        runs_.push_back({{range.begin, range.begin}, kind});
      }
      SectorRange& last = runs_.back().range;
      range.begin = last.end = std::min(range.end, limit_of(last));
      runs_.back().bytes = to_bytes(kind == ExtentKind::kData ? last.length() : grid.unit);
    }
  }

  const RunShape shape_;
  std::vector<WriteRun> runs_;
};

}  // namespace

SectorRange RunShape::whole_units(SectorRange range) const {
  return {range.begin == volume.begin ? range.begin : grid.round_up(range.begin),
          range.end == volume.end ? range.end : grid.round_down(range.end)};
}

std::vector<WriteRun> plan_runs(std::span<const Extent> extents, const RunShape& shape) {
  RunPlanner planner(shape);
  std::optional<WriteRun> span;
  for (const Extent& extent : extents) {
    if (!extent.dirty) continue;
    if (span && span->kind == extent.kind && span->range.end == extent.range.begin) {
      span->range.end = extent.range.end;
      continue;
    }
    if (span) planner.add(*span);
    span = {extent.range, extent.kind};
  }
  if (span) planner.add(*span);
  return planner.finish();
}

Sector resume_after(std::span<const WriteRun> runs, Sector reached) {
  if (runs.empty()) return reached;
  return runs.size() == kMostRuns ? runs.back().range.end
                                  : std::max(reached, runs.back().range.end);
}

Status scan_runs(const DirtyLookup& lookup, const RunShape& shape, SectorRange& rest,
                 WriteRuns& runs) {
  std::vector<Extent> extents;
  const Result<Sector> reached = lookup(rest, extents);
  TRY(reached);
  const std::vector<WriteRun> planned = plan_runs(extents, shape);
  runs = WriteRuns(planned.begin(), planned.end());
  rest.begin = resume_after(planned, *reached);
  return {};
}

Sector DirtyCensus::add(const DirtyLookup& lookup, RunShape shape) {
  constexpr size_t kMostExtents = 1U << 17;
  SectorRange rest = shape.volume;
  for (std::vector<Extent> found; !rest.empty() && extents < kMostExtents; found.clear()) {
    const Result<Sector> reached = lookup(rest, found);
    if (!reached) return rest.end;
    rest.begin = *reached;
    extents += found.size();
    for (const Extent& extent : found) {
      dirty += to_bytes(extent.range.length());
      if (extent.has_data()) data += to_bytes(extent.range.length());
    }
    for (const WriteRun& run : plan_runs(found, shape)) {
      in_units += run.bytes;
      shape.volume.begin = run.range.end;  // So that no unit counts twice.
    }
  }
  return rest.begin;
}

}  // namespace bcache
