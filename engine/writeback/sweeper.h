// Writeback that sweeps over a volume's dirty extents, in ascending order.
//
// Any number of threads call `step`. One at a time scans ahead and queues runs; all of them write
// runs; and when enough have been written, one flushes the backing and marks them clean. A run that
// fails stays dirty, and the sweep goes on.
#pragma once

#include <deque>

#include "engine/writeback/writeback.h"

namespace bcache {

class Sweeper final : public Writeback {
 public:
  explicit Sweeper(Means means);

  Duration step() override;
  Status drain(const Progress& progress) override;
  Rescued rescue(const RangeSet& ranges) override;
  Figures figures() override;

 private:
  struct Sweep {
    uint64_t number = 0;
    TimePoint began;
    Sector cursor;
    bool whole_units_only = false;
    uint32_t least_age = 0;
    bool wrote = false;
    bool abandoned = false;
    Status outcome;  // Its first failure.
  };

  bool is_quiet() const { return writing_ == 0 && !scanning_ && !settling_; }
  bool should_settle(TimePoint now) const;
  void begin_sweep(TimePoint now, const Pace& pace);
  void abandon_sweep();
  void finish_sweep(TimePoint now);
  void scan(Lock& lock);
  void write_next(Lock& lock, uint32_t most);
  Status flush_and_mark_clean(std::vector<WrittenRun> runs);
  void settle(Lock& lock);
  void note_failure(const Error& error);
  std::optional<Status> drain_outcome(uint64_t first_sweep, const DirtyState& state,
                                      uint64_t requests_at_start);

  Environment& env_;
  ExtentMap& map_;
  BackingLink& link_;
  BackingFlusher& flusher_;
  RunWriter& writer_;
  Counters<VolumeCounter>& counters_;
  const std::function<DirtyState()> measure_;
  const std::function<bool()> wake_;

  Mutex mutex_;
  Condition progressed_;
  Pacer pacer_;
  WriteWindow window_;
  std::optional<Sweep> sweep_;
  Sweep last_;           // The last sweep that went over everything.
  uint64_t sweeps_ = 0;  // Begun.
  bool partial_units_next_ = false;
  bool wrote_no_old_data_ = false;
  std::deque<WriteRun> queue_;
  uint32_t writing_ = 0;
  bool scanning_ = false;
  bool settling_ = false;
  uint32_t drains_ = 0;

  std::vector<WrittenRun> written_;
  size_t written_extents_ = 0;
  ByteCount written_bytes_;
  TimePoint first_written_;

  std::optional<Error> error_;  // Until a sweep has gone without one.
  uint32_t failures_in_a_row_ = 0;
  uint32_t failed_sweeps_in_a_row_ = 0;
  TimePoint last_success_;
  TimePoint resume_at_;
};

}  // namespace bcache
