#include "engine/policy/write_window.h"

#include <bit>

namespace bcache {
namespace {

// The queue may add this much, or three quarters of one request's time if that is more.
constexpr Duration kHarmlessQueue = std::chrono::milliseconds(100);
// Each try at a larger window lengthens the queue for a moment.
constexpr uint32_t kRoundsAfterShrinking = 4;

}  // namespace

// At most: a larger write is not quicker than a smaller, nor slower by more than its size.
Duration WriteWindow::time_alone(size_t size_class) const {
  if (alone_[size_class] != Duration::zero()) return alone_[size_class];
  Duration least = Duration::max();
  for (size_t other = 0; other < kSizeClasses; ++other) {
    if (alone_[other] == Duration::zero()) continue;
    least = std::min(least, alone_[other] * (1 << (size_class - std::min(size_class, other))));
  }
  return least;
}

void WriteWindow::finish(Ticket ticket, ByteCount bytes, Duration took, uint32_t most) {
  size_ = std::min(size_, most);
  took = std::max(took, Duration(1));
  const size_t size_class =
      std::min<size_t>(std::bit_width((std::max(bytes, 1_B) - 1_B) / 4_KiB), kSizeClasses - 1);
  if (Duration& alone = alone_[size_class]; ticket.in_flight == 1 && ticket.number == sent_)
    alone = alone == Duration::zero() ? took : (alone + took) / 2;
  const Duration alone = time_alone(size_class);
  if (ticket.round != round_ || ticket.in_flight < size_ || alone == Duration::max()) return;
  sum_took_ += took;
  sum_alone_ += alone;
  if (++samples_ >= size_) end_round(most);
}

void WriteWindow::end_round(uint32_t most) {
  const double took = to_seconds(sum_took_) / samples_;
  const double alone = to_seconds(sum_alone_) / samples_;
  const double allowed = alone + std::max(to_seconds(kHarmlessQueue), alone * 0.75);
  if (took > allowed && size_ > 1) {
    size_ = std::max(static_cast<uint32_t>(size_ * allowed / took), 1U);
    has_met_limit_ = true;
    rounds_to_hold_ = kRoundsAfterShrinking;
  } else if (rounds_to_hold_ != 0) {
    --rounds_to_hold_;
  } else if (took < (alone + allowed) / 2) {
    size_ = has_met_limit_ ? size_ + 1 : size_ * 2;
  }
  size_ = std::min(size_, most);
  // Company never makes a write quicker, so the backing has. Less than this may be chance.
  if (took < alone / 2) {
    for (Duration& each : alone_) each = from_seconds(to_seconds(each) * took / alone);
  }
  ++round_;
  samples_ = 0;
  sum_took_ = sum_alone_ = {};
}

}  // namespace bcache
