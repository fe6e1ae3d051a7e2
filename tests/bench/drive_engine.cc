// Drives the engine in this process, on cache devices in memory, with 4 KiB random requests.
//
//   drive-engine NOTES WORK THREADS MILLISECONDS [locks]
//
// NOTES is a folder for the host's notes, and WORK a name in `kWorks`. Prints the requests a
// second; or with `locks`, the nanoseconds for which the busiest lock is held for each request.

#include <cstdio>
#include <cstdlib>
#include <random>
#include <thread>

#include "engine/io/file_note_store.h"
#include "engine/io/read_only_backing.h"
#include "engine/set/cache_set.h"
#include "engine/store/formatter.h"
#include "tests/bench/lock_timer.h"

namespace bcache {
namespace {

using namespace std::chrono_literals;

constexpr ByteCount kDiskSize = 64_MiB;
constexpr ByteCount kCacheSize = 1_GiB;
constexpr ByteCount kRequestSize = 4_KiB;

struct Work {
  std::string_view name;
  bool writes = false;
  bool fua = false;
  size_t devices = 1;
  Duration latency{};  // Of each write and each flush.
};

constexpr std::array kWorks = {Work{"hits"}, Work{"writes", true},
                               Work{"flushed", true, true, 1, 200us},
                               Work{"flushed-mirror", true, true, 2, 200us}};

// Takes no time but for a copy, and for its latency.
class RamDevice final : public Device {
 public:
  explicit RamDevice(Duration latency) : latency_(latency) {}

  const std::string& name() const override { return name_; }
  ByteCount size() const override { return size_of(content_); }
  ByteCount alignment() const override { return kSectorSize; }
  ByteCount block_size() const override { return kRequestSize; }

  Status read(std::span<const DeviceRead> requests) override {
    for (const DeviceRead& request : requests)
      copy_bytes(request.data, slice(Bytes(content_), request.offset, size_of(request.data)));
    return {};
  }
  Status write(std::span<const DeviceWrite> requests) override {
    for (const DeviceWrite& request : requests)
      copy_bytes(slice(Bytes(content_), request.offset, size_of(request.data)), request.data);
    return wait();
  }
  Status flush() override { return wait(); }
  Status discard(ByteRange /*range*/) override { return {}; }

 private:
  Status wait() const {
    std::this_thread::sleep_for(latency_);
    return {};
  }

  const std::string name_ = "memory";
  const Duration latency_;
  ByteVector content_ = ByteVector(kCacheSize.value);
};

// Writes all of the disk in single blocks, and reads it until it is in RAM.
Status warm(Volume& volume) {
  Client client;
  ByteVector data(kRequestSize.value, 0xbc);
  const uint64_t blocks = kDiskSize / kRequestSize;
  const auto scattered = [&](uint64_t i) { return kRequestSize * (i * 4099 % blocks); };
  for (uint64_t i = 0; i < blocks; ++i) TRY(volume.write(client, scattered(i), data, false));
  TRY(volume.flush());
  for (uint64_t i = 0; i < 2 * blocks; ++i) TRY(volume.read(client, scattered(i), data));
  return {};
}

// Returns how many requests were answered.
Result<uint64_t> drive(Volume& volume, const Work& work, uint64_t threads, Duration length) {
  std::atomic<bool> goes_on = true;
  std::vector<Result<uint64_t>> counts(threads, uint64_t{0});
  const auto run_client = [&](uint64_t id) -> Result<uint64_t> {
    Client client{.id = id + 1};
    std::mt19937_64 random(id);
    ByteVector data(kRequestSize.value, 0xbc);
    uint64_t count = 0;
    for (; goes_on; ++count) {
      const ByteCount offset = kRequestSize * (random() % (kDiskSize / kRequestSize));
      TRY(work.writes ? volume.write(client, offset, data, work.fua)
                      : volume.read(client, offset, data));
    }
    return count;
  };
  {
    std::vector<std::jthread> clients;
    for (uint64_t id = 0; id < threads; ++id)
      clients.emplace_back([&, id] { counts[id] = run_client(id); });
    std::this_thread::sleep_for(length);
    goes_on = false;
  }
  uint64_t total = 0;
  for (const Result<uint64_t>& count : counts) {
    TRY(count);
    total += *count;
  }
  return total;
}

Result<double> measure(const std::string& notes_path, const Work& work, uint64_t threads,
                       Duration length, LockTimer* timer) {
  SystemRuntime runtime([](Severity severity, std::string_view message) {
    if (severity == Severity::kError) std::fprintf(stderr, "%s\n", std::string(message).c_str());
  });
  FileNoteStore notes(notes_path);
  std::list<RamDevice> owned;
  std::vector<Device*> devices;
  while (devices.size() < work.devices) devices.push_back(&owned.emplace_back(work.latency));
  TRY(format_cache(runtime, devices, {}));
  const auto set = CacheSet::open(runtime, notes, devices,
                                  {.mode = Mode::kWriteback, .writeback_running = false});
  TRY(set);
  (*set)->start();

  const auto zeroes = [](ByteCount /*offset*/, Bytes data) {
    fill_zero(data);
    return Status();
  };
  const Error refusal{ENOSPC, "a write went around the cache"};
  const auto volume = (*set)->attacher().attach(
      {.backing = std::make_shared<ReadOnlyBacking>(BackingInfo{kDiskSize}, zeroes, refusal)});
  TRY(volume);
  (*volume)->upkeep().allow_writes();
  TRY(warm(**volume));

  if (timer != nullptr) timer->clear();
  const TimePoint began = runtime.now();
  const Result<uint64_t> requests = drive(**volume, work, threads, length);
  TRY(requests);
  const auto count = static_cast<double>(*requests);
  const double figure = timer != nullptr ? static_cast<double>(timer->busiest().count()) / count
                                         : count / to_seconds(runtime.now() - began);
  TRY((*set)->stop());  // That removes its stage.
  return figure;
}

}  // namespace
}  // namespace bcache

int main(int argc, char** argv) {
  using namespace bcache;
  const auto* work = argc < 5 ? kWorks.end() : std::ranges::find(kWorks, argv[2], &Work::name);
  if (work == kWorks.end()) {
    std::fputs("usage: drive-engine NOTES WORK THREADS MILLISECONDS [locks]\n", stderr);
    return 2;
  }
  const auto timer = argc > 5 ? std::make_unique<LockTimer>() : nullptr;
  const Result<double> figure =
      measure(argv[1], *work, std::strtoull(argv[3], nullptr, 10),
              std::chrono::milliseconds(std::strtoull(argv[4], nullptr, 10)), timer.get());
  if (!figure) std::fprintf(stderr, "drive-engine: %s\n", figure.error().message.c_str());
  if (figure) std::printf("%f\n", *figure);
  return figure ? 0 : 1;
}
