#include "engine/writeback/rescue.h"

#include "engine/base/parallel.h"
#include "engine/writeback/writeback.h"

namespace bcache {
namespace {

constexpr size_t kMostRangesLeft = 1U << 18;

// One pass over `ranges`. What fails is left behind, and is no error of writeback's.
class RescuePlan final : public Writeback {
 public:
  RescuePlan(WritebackContext context, const RangeSet& ranges)
      : Writeback(std::move(context), Order::kAny), ranges_(ranges) {
    wake = [] { return false; };  // The cache's threads may have stopped.
    unscanned_ = link.sectors();
  }

  Status drain(const Progress& progress) override {
    const uint64_t flush_failures = flusher.failures();
    const auto outcome = [this](const DirtyState& /*state*/) {
      return is_hopeless() || is_done_ ? std::optional(Status()) : std::nullopt;
    };
    run_in_parallel(env.runtime, "bcache-rescue", most_writes_at_once(env.settings, link),
                    [&] { send_until(outcome, progress, true).ignore(); });
    if (!is_done_ || is_hopeless() || !flusher.flush() || flusher.failures() != flush_failures)
      return Error{EIO};
    return {};
  }

  Rescued result;

 private:
  bool is_hopeless() const {
    return failures_ != 0 || left_in_a_row_ >= kFailuresOfABadRegion ||
           result.left_behind.size() > kMostRangesLeft;
  }
  Duration prepare(const Pace& /*pace*/, const DirtyState& /*state*/) override {
    return is_hopeless() || is_done_ ? kUntilWoken : kAgain;
  }

  Status scan(SectorRange& rest, WriteRuns& runs) override {
    const SectorRange wanted = ranges_.first_within(rest);
    SectorRange part = wanted;
    const DirtyLookup lookup = [this](SectorRange range, std::vector<Extent>& out) {
      return map.lookup(range, out, {.dirty_only = true, .limit = kExtentsPerScan});
    };
    if (!scan_runs(lookup, {link.write_grid(), wanted}, part, runs)) {
      const Lock lock(mutex_);
      const SectorRange node = map.first_dirty_node(part);
      leave(node);
      part.begin = node.end;
    }
    rest.begin = wanted.empty() ? rest.end : part.begin;
    return {};
  }

  Status send(const WriteRun& run) override {
    const Result<WrittenRun> written = writer.rescue(run.range);
    const Lock lock(mutex_);
    left_in_a_row_ = written ? 0 : left_in_a_row_ + 1;
    if (!written) {
      leave(run.range);
      return {};
    }
    // What is still in memory can always be read, so this data had left it.
    for (const SectorRange unreadable : written->unreadable) {
      result.left_behind.add(unreadable);
      result.leaves_unsaved_writes |= map.has_stranded_write(unreadable);
    }
    return {};
  }

  Status end_pass() override {
    is_done_ = true;
    return {};
  }

  void leave(SectorRange range) {
    result.left_behind.add(range);
    result.leaves_unsaved_writes |= map.has_uncommitted_change(range);
  }

  const RangeSet& ranges_;
  uint32_t left_in_a_row_ = 0;
  std::atomic<bool> is_done_ = false;
};

}  // namespace

Rescued leave_behind(const RangeSet& ranges, ExtentMap& map) {
  const std::vector<SectorRange> all = ranges.ranges();
  return {ranges, std::any_of(all.begin(), all.end(), [&](SectorRange range) {
            return map.has_uncommitted_change(range);
          })};
}

Rescued rescue_dirty_data(WritebackContext context, const RangeSet& ranges) {
  ExtentMap& map = context.map;
  RescuePlan plan(std::move(context), ranges);
  return plan.drain({}) ? std::move(plan.result) : leave_behind(ranges, map);
}

}  // namespace bcache
