// The value of every setting. Names, parsing and help texts are in the settings table.
#pragma once

#include <atomic>
#include <string>

#include "engine/base/units.h"

namespace bcache {

enum class Mode : uint8_t { kWritethrough, kWriteback, kWritearound, kNone };
enum class Durability : uint8_t { kFlush, kWrite, kNone };
enum class OnExit : uint8_t { kDrain, kKeep };
enum class Replacement : uint8_t { kFrequency, kLru, kFifo, kRandom };
enum class BackingKind : uint8_t { kPlain, kLabelled, kJournaled };
enum class Exports : uint8_t { kSingle, kPerName };

constexpr std::string_view name_of(BackingKind kind) {
  return kind == BackingKind::kPlain      ? "plain"
         : kind == BackingKind::kLabelled ? "labelled"
                                          : "journaled";
}

// A value that may change while requests read it.
template <typename T>
class Live {
 public:
  Live(T value) : value_(value) {}
  Live(const Live& other) : value_(other.get()) {}
  Live& operator=(const Live& other) {
    value_.store(other.get(), std::memory_order_relaxed);
    return *this;
  }
  T get() const { return value_.load(std::memory_order_relaxed); }

 private:
  std::atomic<T> value_;
};

// "auto", for the sizes in which 0 means "off".
inline constexpr ByteCount kAutoSize{UINT64_MAX};

// The settings that can change under load. Unless said otherwise, 0 means "auto".
struct Settings {
  Live<Mode> mode = Mode::kWritethrough;
  Live<bool> write_only = false;
  Live<Durability> durability = Durability::kFlush;
  Live<Duration> journal_delay = Duration(std::chrono::seconds(1));
  Live<OnExit> on_exit = OnExit::kDrain;
  Live<ByteCount> memory = 256_MiB;
  Live<Replacement> replacement = Replacement::kFrequency;

  // Unset, it is 4 MiB, except for streams that are worth caching: see engine/policy/bypass.cc.
  Live<ByteCount> sequential_cutoff = kAutoSize;  // 0 caches everything.
  Live<bool> sequential_merge = true;
  Live<bool> sequential_average = true;
  Live<Duration> congested_read = Duration(std::chrono::milliseconds(2));    // 0 is off.
  Live<Duration> congested_write = Duration(std::chrono::milliseconds(20));  // 0 is off.
  Live<ByteCount> readahead = kAutoSize;                                     // 0 is off.

  Live<uint32_t> writeback_percent = 10;                                // 0 keeps nothing dirty.
  Live<Duration> writeback_delay = Duration(std::chrono::seconds(30));  // 0 is no wait.
  Live<ByteCount> writeback_rate = 0_B;                                 // A second.
  Live<bool> writeback_running = true;
  Live<uint32_t> writeback_threads = 0;
  Live<Duration> writeback_max_age = Duration(std::chrono::minutes(10));  // 0 is off.
  Live<ByteCount> backing_block = 0_B;
  Live<uint32_t> backing_connections = 0;
  Live<Duration> backing_timeout = Duration(std::chrono::minutes(1));  // 0 is off.

  Live<bool> discard = false;
  Live<uint32_t> freelist_percent = 0;
  Live<uint32_t> error_limit = 8;     // At least 1.
  Live<uint64_t> error_halflife = 0;  // In requests; 0 is off.
};

// The least `memory` that users may ask for.
inline constexpr ByteCount kMinimumMemory = 4_MiB;
// The part of a journaled backing that is reserved.
inline constexpr ByteCount kDefaultBackingJournal = 256_MiB;
inline constexpr ByteCount kMinimumBackingJournal = 4_MiB;
inline constexpr uint32_t kMaximumWritebackThreads = 64;

}  // namespace bcache
