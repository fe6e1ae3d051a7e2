#include "engine/identity/probes.h"

#include "engine/base/parallel.h"

namespace bcache {
namespace {

constexpr size_t kMostReaders = 16;
constexpr size_t kReadsPerFailure = 4;
// Each may have waited for a timeout, so after this many an outage is not tried further.
constexpr size_t kFailuresToGiveUp = 4;

}  // namespace

Status read_probes(Runtime& runtime, BackingLink& link, std::span<Probe> probes, size_t required,
                   Duration patience) {
  const TimePoint deadline = runtime.now() + patience;
  Mutex mutex;
  size_t begun = 0;
  size_t failures = 0;
  Error error;
  const auto fails_often = [&] { return failures * kReadsPerFailure > begun; };

  const auto read_some = [&] {
    Lock lock(mutex);
    while (begun < probes.size() && (begun < required || runtime.now() < deadline) &&
           (failures < kFailuresToGiveUp || !fails_often())) {
      Probe& probe = probes[begun++];
      lock.unlock();
      probe.data.resize(to_bytes(probe.range.length()).value);
      const Status read = link.inspect(probe.range, probe.data);
      lock.lock();
      if (read) continue;
      probe.data.clear();
      ++failures;
      error = read.error();
    }
  };
  run_in_parallel(runtime, "bcache-probe",
                  std::min<size_t>({link.info().parallelism, kMostReaders, probes.size()}),
                  read_some);
  return fails_often() ? Status(error) : Status();
}

}  // namespace bcache
