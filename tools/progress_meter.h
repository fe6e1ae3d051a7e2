#pragma once

#include <deque>

#include "engine/base/progress.h"
#include "tools/invocation.h"

namespace bcache {

// Attends a long operation: draws a bar with rate and time left if standard error is a terminal,
// and ends the operation on Ctrl-C or at --timeout. While it gets no further, says what the server
// waits for.
class ProgressMeter {
 public:
  explicit ProgressMeter(const Invocation& invocation);
  ProgressMeter(const ProgressMeter&) = delete;
  ProgressMeter& operator=(const ProgressMeter&) = delete;
  ~ProgressMeter() { erase(); }

  Progress callback();
  // Takes the bar away, and says why the operation was ended if this meter ended it.
  Status conclude(const Status& outcome);

 private:
  struct Sample {
    TimePoint when;
    ByteCount done;
  };

  bool update(ByteCount done, ByteCount total);
  void draw(ByteCount total);
  void erase();
  // Empty if that is not known.
  std::string cause_of_wait(TimePoint now) const;
  void explain_wait(TimePoint now);

  const std::string title_;
  const std::optional<Duration> timeout_;
  const TimePoint began_;
  const bool on_terminal_;
  const std::string cache_;
  TimePoint next_question_;
  TimePoint next_draw_;
  std::string waiting_for_;
  bool drawn_ = false;
  ByteCount left_;
  std::deque<Sample> recent_;
};

}  // namespace bcache
