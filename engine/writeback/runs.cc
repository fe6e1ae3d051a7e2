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
    const Grid& grid = shape_.grid;
    // The volume's first and last blocks count as whole, though it has only a part of each.
    SectorRange whole = span.range;
    if (whole.begin != shape_.volume.begin) whole.begin = grid.round_up(whole.begin);
    if (whole.end != shape_.volume.end) whole.end = grid.round_down(whole.end);
    if (shape_.whole_units_only) return extend(whole, span.kind);

    const SectorRange widened = grid.widen(span.range);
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
    }
  }

  const RunShape shape_;
  std::vector<WriteRun> runs_;
};

}  // namespace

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

}  // namespace bcache
