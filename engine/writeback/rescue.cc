#include "engine/writeback/rescue.h"

#include "engine/base/parallel.h"

namespace bcache {
namespace {

constexpr size_t kExtentsPerLookup = 1024;
constexpr int kRescueFailuresInARow = 16;
constexpr size_t kMostRangesLeft = 1U << 18;

class Rescuer {
 public:
  Rescuer(Runtime& runtime, ExtentMap& map, RunWriter& writer, uint32_t threads)
      : runtime_(runtime), map_(map), writer_(writer), threads_(threads) {}

  // False if it is no use going on.
  bool rescue(SectorRange rest) {
    while (!rest.empty()) {
      std::vector<Extent> extents;
      const Result<Sector> reached =
          map_.lookup(rest, extents, {.dirty_only = true, .limit = kExtentsPerLookup});
      if (!reached) {
        const SectorRange node = map_.first_dirty_node(rest);
        leave(node);
        rest.begin = node.end;
        continue;
      }
      const std::vector<WriteRun> runs = plan_runs(extents, writer_.shape());
      std::atomic<size_t> next = 0;
      run_in_parallel(runtime_, "bcache-rescue", std::min<size_t>(threads_, runs.size()), [&] {
        for (size_t run = next++; run < runs.size(); run = next++)
          write(runs[run].range.intersect(rest), extents);
      });
      if (has_given_up_ || result.left_behind.size() > kMostRangesLeft) return false;
      rest.begin = runs.size() == kMostRuns ? runs.back().range.end : *reached;
    }
    return true;
  }

  Rescued result;

 private:
  void write(SectorRange range, const std::vector<Extent>& extents) {
    if (has_given_up_) return;
    const Result<WrittenRun> written = writer_.rescue(range);
    const Lock lock(mutex_);
    failures_ = written ? 0 : failures_ + 1;
    if (failures_ >= kRescueFailuresInARow) has_given_up_ = true;
    if (written) {
      // What is still in memory can always be read, so this data had left it.
      for (const SectorRange unreadable : written->unreadable) {
        result.left_behind.add(unreadable);
        result.leaves_unsaved_writes |= map_.has_stranded_write(unreadable);
      }
      return;
    }
    for (const Extent& extent : extents) {
      if (extent.range.overlaps(range)) leave(extent.range.intersect(range));
    }
  }

  void leave(SectorRange range) {
    result.left_behind.add(range);
    result.leaves_unsaved_writes |= map_.has_uncommitted_change(range);
  }

  Runtime& runtime_;
  ExtentMap& map_;
  RunWriter& writer_;
  const uint32_t threads_;
  std::atomic<bool> has_given_up_ = false;
  Mutex mutex_;  // For `failures_` and `result`.
  int failures_ = 0;
};

}  // namespace

Rescued leave_behind(const RangeSet& ranges, ExtentMap& map) {
  const std::vector<SectorRange> all = ranges.ranges();
  return {ranges, std::any_of(all.begin(), all.end(), [&](SectorRange range) {
            return map.has_uncommitted_change(range);
          })};
}

Rescued rescue_dirty_data(Runtime& runtime, const RangeSet& ranges, ExtentMap& map,
                          RunWriter& writer, BackingFlusher& flusher, uint32_t threads) {
  const uint64_t flush_failures = flusher.failures();
  Rescuer rescuer(runtime, map, writer, threads);
  for (const SectorRange range : ranges.ranges()) {
    if (!rescuer.rescue(range)) return leave_behind(ranges, map);
  }
  if (!flusher.flush() || flusher.failures() != flush_failures) return leave_behind(ranges, map);
  return std::move(rescuer.result);
}

}  // namespace bcache
