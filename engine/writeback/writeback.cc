#include "engine/writeback/writeback.h"

#include "engine/base/backoff.h"

namespace bcache {
namespace {

constexpr uint32_t kAutoThreads = 16;
// Buffers of runs in flight may take this much beyond one.
constexpr ByteCount kRunBuffers = 16_MiB;

}  // namespace

Duration back_off(uint32_t failures) { return backoff(failures + 1, kLongestBackOff); }

uint32_t most_writes_at_once(const Settings& settings, const BackingLink& link) {
  if (const uint32_t chosen = settings.writeback_threads.get(); chosen != 0) return chosen;
  const ByteCount buffers = std::max(kRunBuffers, settings.memory.get() / 8);
  const auto affordable = static_cast<uint32_t>(buffers / to_bytes(link.write_grid().unit));
  return std::clamp(std::min(link.info().parallelism, affordable), 1U, kAutoThreads);
}

uint32_t writes_allowed(const Settings& settings, const BackingLink& link,
                        const WriteWindow& window, const Pace& pace, uint32_t most) {
  if (pace.yields && link.budget().serves_misses()) return 1;
  return settings.writeback_threads.get() == 0 ? std::min(most, window.size()) : most;
}

}  // namespace bcache
