// How many writeback requests to keep in flight.
//
// Requests beyond what the backing works on at once only wait in its queue, where a client's miss
// cannot overtake them. They show as requests that take longer than one does alone. So the window
// grows while that extra time is short, and shrinks to where it would be when it is not.
#pragma once

#include <array>

#include "engine/base/units.h"

namespace bcache {

class WriteWindow {
 public:
  struct Ticket {
    uint64_t number = 0;
    uint64_t round = 0;
    uint32_t in_flight = 0;  // When it was sent, counting itself.
  };

  uint32_t size() const { return size_; }
  Ticket send(uint32_t in_flight) { return {++sent_, round_, in_flight}; }
  // A write of `bytes` has succeeded. The window stays within `most`.
  void finish(Ticket ticket, ByteCount bytes, Duration took, uint32_t most);

 private:
  static constexpr size_t kSizeClasses = 12;

  Duration time_alone(size_t size_class) const;
  void end_round(uint32_t most);

  // What a write takes with no other in flight, by powers of two from 4 KiB. Zero if not known.
  std::array<Duration, kSizeClasses> alone_{};
  uint64_t sent_ = 0;
  uint32_t size_ = 1;
  bool has_met_limit_ = false;
  uint32_t rounds_to_hold_ = 0;

  // A round is a window's worth of writes that were sent with it full, at its present size.
  uint64_t round_ = 0;
  uint32_t samples_ = 0;
  Duration sum_took_{};
  Duration sum_alone_{};
};

}  // namespace bcache
