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
    SectorRange padded = span.range;
    if (padded.end == shape_.volume_end) padded.end = padded.end.round_up(shape_.unit);
    const SectorRange whole_units = padded.narrow_to(shape_.unit);
    if (shape_.whole_units_only) return extend(whole_units, span.kind);
    if (span.kind == ExtentKind::kData || whole_units.empty()) {
      return extend(padded.widen_to(shape_.unit), ExtentKind::kData);
    }
    extend({padded.begin.round_down(shape_.unit), whole_units.begin}, ExtentKind::kData);
    extend(whole_units, span.kind);
    extend({whole_units.end, padded.end.round_up(shape_.unit)}, ExtentKind::kData);
  }

  std::vector<WriteRun> finish() { return std::move(runs_); }

 private:
  void extend(SectorRange range, ExtentKind kind) {
    const Sector longest =
        std::max(shape_.unit, kind == ExtentKind::kData ? kLongestDataRun : kLongestZeroRun);
    range =
        range.intersect({runs_.empty() ? Sector(0) : runs_.back().range.end, shape_.volume_end});
    while (!range.empty() && runs_.size() < kMostRuns) {
      if (runs_.empty() || runs_.back().kind != kind || runs_.back().range.end != range.begin ||
          runs_.back().range.length() == longest) {
        runs_.push_back({{range.begin, range.begin}, kind});
      }
      SectorRange& last = runs_.back().range;
      range.begin = last.end = std::min(range.end, last.begin + longest);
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

}  // namespace bcache
