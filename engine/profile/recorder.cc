#include "engine/profile/recorder.h"

namespace bcache {

void ProfileRecorder::record(ByteRange read, ByteCount budget) {
  if (is_over_.load(std::memory_order_relaxed)) return;
  const Lock lock(mutex_);
  builder_.add(read);
  const ByteCount needed = builder_.memory();
  if (needed == memory_) return;
  const ByteCount of_others = ByteCount(memory_of_all_) - memory_;
  if (of_others + needed * 2 > budget) builder_.cut_short();
  is_over_ = builder_.profile().is_cut_short;
  memory_of_all_ += (builder_.memory() - memory_).value;
  memory_ = builder_.memory();
}

Profile ProfileRecorder::profile() const {
  const Lock lock(mutex_);
  return builder_.profile();
}

}  // namespace bcache
