#include "filter/process/memory_reserve.h"

#include <atomic>
#include <cstdlib>
#include <new>
#include <thread>

#include "engine/base/units.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

// It is never touched, so it takes no RAM.
constexpr ByteCount kReserveSize = 16_MiB;
constexpr Duration kPause = 10ms;
constexpr int kMostPauses = 200;

std::atomic<void*> reserve = nullptr;
std::new_handler earlier_handler = nullptr;

void find_memory() {
  if (void* const spare = reserve.exchange(nullptr)) return std::free(spare);
  // Calls that follow one another closely are for the same allocation.
  thread_local TimePoint last_pause_ended;
  thread_local int pauses = 0;
  if (std::chrono::steady_clock::now() - last_pause_ended > kPause * 10) pauses = 0;
  if (++pauses > kMostPauses) throw std::bad_alloc();
  std::this_thread::sleep_for(kPause);
  last_pause_ended = std::chrono::steady_clock::now();
}

}  // namespace

MemoryReserve::MemoryReserve() {
  replenish();
  earlier_handler = std::set_new_handler(find_memory);
}

MemoryReserve::~MemoryReserve() {
  std::set_new_handler(earlier_handler);
  std::free(reserve.exchange(nullptr));
}

bool MemoryReserve::replenish() {
  if (reserve.load(std::memory_order_relaxed) != nullptr) return true;
  void* const fresh = std::malloc(kReserveSize.value);
  if (fresh != nullptr) std::free(reserve.exchange(fresh));
  return fresh != nullptr;
}

}  // namespace bcache
