#include "tests/support/memory_device.h"

#include "tests/support/simulation.h"

namespace bcache::sim {

void MemoryDevice::check(ByteRange range) const {
  INVARIANT(!range.empty() && range.end <= shape_.size);
  INVARIANT(range == range.widen_to(shape_.alignment));
}

// The requests of one call take effect in any order, and one that fails does not stop the rest.
template <typename Request, typename Transfer>
Status MemoryDevice::transfer_all(std::span<const Request> requests, Transfer transfer) {
  std::vector<Request> waiting(requests.begin(), requests.end());
  Status outcome;
  while (!waiting.empty()) {
    if (Simulation* simulation = Simulation::current()) {
      std::swap(waiting.back(), waiting[simulation->chance().below(waiting.size())]);
    }
    const Request& request = waiting.back();
    check(ByteRange::at(request.offset, size_of(request.data)));
    INVARIANT(reinterpret_cast<uintptr_t>(request.data.data()) % shape_.alignment.value == 0);
    if (Status status = transfer(request); !status) outcome = std::move(status);
    waiting.pop_back();
  }
  return outcome;
}

Status MemoryDevice::read(std::span<const DeviceRead> requests) {
  return transfer_all(requests, [&](const DeviceRead& request) {
    return disk_.read(request.offset, request.data);
  });
}

Status MemoryDevice::write(std::span<const DeviceWrite> requests) {
  return transfer_all(requests, [&](const DeviceWrite& request) {
    return disk_.write(request.offset, request.data);
  });
}

bool MemoryDevice::is_unwritten(ByteCount /*offset*/) {
  return Simulation::current() != nullptr && Simulation::current()->chance().one_in(2);
}

Status MemoryDevice::discard(ByteRange range) {
  check(range);
  return disk_.zero(Op::kTrim, range);
}

}  // namespace bcache::sim
