// The driver that gets a volume's dirty data to its backing. A *plan*, which derives from it, says
// what to send next and what to do when that has landed:
//
//   SweepPlan    in order of offset                      sweep_plan.h
//   Epochs       in order of time, through a journal     engine/epochs/epochs.h
//   RescuePlan   what a failed cache can still read      rescue.cc
//
// A plan works in *passes* over a range. Any number of threads call `step`. One at a time scans the
// range ahead and queues runs, and all of them send runs, as the pacer and the budget allow. When
// the last has landed, one ends the pass. Beside all that, one may mark clean what has landed.
#pragma once

#include "engine/base/progress.h"
#include "engine/writeback/pacer.h"
#include "engine/writeback/run_writer.h"

namespace bcache {

struct WritebackContext {
  Environment& env;
  ExtentMap& map;
  BackingLink& link;
  BackingFlusher& flusher;
  RunWriter& writer;
  Counters<VolumeCounter>& counters;
  std::function<DirtyState()> measure;  // Takes the metadata lock.
  // Asks for one more thread to call `step`, and returns whether there are any.
  std::function<bool()> wake;
};

// Thread-safe.
class Writeback : protected WritebackContext {
 public:
  struct Figures {
    ByteCount rate;
    ByteCount throughput;
    ByteCount unsent;  // What the dirty data will take on the link.
    std::string error;
  };

  virtual ~Writeback() = default;

  Duration step();
  // Returns when all that was dirty at the call is on the backing and flushed.
  virtual Status drain(const Progress& progress) = 0;
  Figures figures(ByteCount dirty);

 protected:
  // Where order matters, a run that fails is sent again before any other. Else the pass goes on.
  enum class Order { kAny, kStrict };
  Writeback(WritebackContext context, Order order)
      : WritebackContext(std::move(context)), is_strict_(order == Order::kStrict) {}

  // What a plan says, under the mutex.
  virtual Status check_writable() const { return {}; }
  virtual void amend(DirtyState& /*state*/) {}
  // kAgain if the pass may go on, or one has begun. Else how long to rest.
  virtual Duration prepare(const Pace& pace, const DirtyState& state) = 0;
  virtual bool should_clean(const Pace& /*pace*/) const { return false; }
  // What it does, without the mutex. `scan` takes a first part off `rest`, even if it fails.
  virtual Status scan(SectorRange& rest, WriteRuns& runs) = 0;
  virtual Status send(const WriteRun& run) = 0;
  virtual Status end_pass() = 0;  // No other thread is at work.
  virtual Status clean() { return {}; }

  // Sends flat out until `outcome`, which is called under the mutex, has one, or that is hopeless.
  using Outcome = std::function<std::optional<Status>(const DirtyState&)>;
  Status send_until(const Outcome& outcome, const Progress& progress, bool is_rescue = false);

  // All the rest is under the mutex.
  bool has_runs_left() const { return !unscanned_.empty() || !queue_.empty(); }
  bool is_quiet() const { return sending_ == 0 && !is_steering_ && !is_cleaning_; }
  ByteCount unsent(ByteCount dirty) const;
  // From now on, dirty data is taken to cost `bytes` on the link for every `dirty` of its own.
  void note_cost(ByteCount bytes, ByteCount dirty);
  void note_failure(const Error& error);
  void note_setback();  // A pass has been in vain.
  void note_recovery();

  Mutex mutex_;
  Condition landed_;  // A run has.
  Pacer pacer_{env.settings};
  SectorRange unscanned_;
  WriteRuns queue_;
  uint32_t rescuers_ = 0;
  ByteCount sent_;              // Ever, and only what has landed.
  uint64_t failures_ = 0;       // Ever.
  std::optional<Error> error_;  // Until a recovery.

 private:
  Duration send_next(Lock& lock, const Pace& pace);
  template <typename Work>
  bool run_unlocked(Lock& lock, const Work& work);
  std::optional<Error> reason_to_give_up(TimePoint since, uint64_t failures_before,
                                         const DirtyState& state) const;

  const bool is_strict_;
  uint32_t sending_ = 0;
  bool is_steering_ = false;  // A thread is scanning, or ending the pass.
  bool is_cleaning_ = false;
  uint32_t waiters_ = 0;
  Condition progressed_;

  uint32_t failures_in_a_row_ = 0;
  uint32_t setbacks_ = 0;  // Since the last recovery, whatever has succeeded in between.
  TimePoint last_success_;
  TimePoint last_failure_;
  Duration pause_{};  // After that.

  ByteCount due_while_cleaning_;  // What `sent_` is to reach.
  // As of `note_cost`.
  struct {
    double per_dirty_byte = 1;
    ByteCount sent;
    ByteCount cleaned{};
  } cost_{.cleaned = ByteCount(counters.get(VolumeCounter::kWritebackBytes))};
};

// How long a thread rests that has found others doing all there is to do.
inline constexpr Duration kOthersAtWork = std::chrono::milliseconds(50);
// So many runs may fail in a row before the backing is blamed, and not their place on it.
inline constexpr uint32_t kFailuresOfABadRegion = 16;

// How many threads a caller that brings its own should write on.
uint32_t most_writes_at_once(const Settings& settings, const BackingLink& link);

}  // namespace bcache
