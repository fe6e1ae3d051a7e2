// What the engine counts. Names, units and help texts are in the statistics table.
#pragma once

#include <sched.h>

#include <array>
#include <atomic>
#include <bit>
#include <cstddef>

#include "engine/base/units.h"

namespace bcache {

// A fixed array that an enum with a final kCount indexes.
template <typename Enum, typename T>
struct EnumArray {
  std::array<T, static_cast<size_t>(Enum::kCount)> items{};

  T& operator[](Enum index) { return items[static_cast<size_t>(index)]; }
  const T& operator[](Enum index) const { return items[static_cast<size_t>(index)]; }
};

// Sums that many threads add to. Each CPU has its own, so that they do not fight over cache lines.
// Thread-safe, and never blocks.
template <size_t kSums>
class StripedSums {
 public:
  void add(size_t index, uint64_t amount) {
    stripes_[static_cast<size_t>(sched_getcpu()) % kStripes].sums[index].fetch_add(
        amount, std::memory_order_relaxed);
  }
  uint64_t get(size_t index) const {
    uint64_t total = 0;
    for (const Stripe& stripe : stripes_)
      total += stripe.sums[index].load(std::memory_order_relaxed);
    return total;
  }
  void clear() {
    for (Stripe& stripe : stripes_) {
      for (auto& sum : stripe.sums) sum.store(0, std::memory_order_relaxed);
    }
  }

 private:
  static constexpr size_t kStripes = 8;
  struct alignas(kCacheLine) Stripe {
    std::array<std::atomic<uint64_t>, kSums> sums{};
  };
  std::array<Stripe, kStripes> stripes_;
};

// Thread-safe.
template <typename Enum>
class Counters {
 public:
  using Snapshot = EnumArray<Enum, uint64_t>;

  void add(Enum counter, uint64_t amount = 1) { sums_.add(static_cast<size_t>(counter), amount); }
  void add(Enum counter, ByteCount amount) { add(counter, amount.value); }
  uint64_t get(Enum counter) const { return sums_.get(static_cast<size_t>(counter)); }

  Snapshot snapshot() const {
    Snapshot copy;
    for (size_t i = 0; i < copy.items.size(); ++i) copy.items[i] = sums_.get(i);
    return copy;
  }
  void clear() { sums_.clear(); }

 private:
  StripedSums<static_cast<size_t>(Enum::kCount)> sums_;
};

// Bin i counts the values in (2^(i-1), 2^i]; the last also takes all above. Thread-safe.
class Histogram {
 public:
  static constexpr size_t kBins = 40;
  struct Snapshot {
    std::array<uint64_t, kBins> bins{};
    uint64_t sum = 0;
  };

  void record(uint64_t value) {
    const size_t bin = value <= 1 ? 0 : static_cast<size_t>(std::bit_width(value - 1));
    sums_.add(std::min(bin, kBins - 1), 1);
    sums_.add(kBins, value);
  }
  void record(Duration duration) { record(static_cast<uint64_t>(duration.count())); }

  Snapshot snapshot() const {
    Snapshot copy{.sum = sums_.get(kBins)};
    for (size_t i = 0; i < kBins; ++i) copy.bins[i] = sums_.get(i);
    return copy;
  }
  void clear() { sums_.clear(); }

 private:
  StripedSums<kBins + 1> sums_;  // The bins, and then the values.
};

enum class VolumeCounter {
  // Client requests, and their bytes.
  kReads,
  kReadBytes,
  kWrites,
  kWriteBytes,
  kFlushes,
  kTrims,
  kZeroes,
  // Read requests, by outcome. A partial hit is a miss.
  kHits,
  kMisses,
  kBypassHits,
  kBypassMisses,
  kHitBytes,        // Bytes read that did not come from the backing.
  kAbsorbedWrites,  // Write requests answered without the backing.
  kAbsorbedBytes,
  kMissCollisions,  // Fills dropped because a write overtook them.
  kReadaheads,      // Speculative fetches.
  kReadaheadBytes,
  kReadRaces,  // Reads repeated because their bucket was reclaimed under them.
  // Bytes of requests that went around the cache, by reason.
  kBypassedSequential,
  kBypassedCongested,
  kBypassedMode,
  kBypassedFull,
  kBypassedFailed,
  // Requests sent to the backing, and their bytes.
  kBackingReads,
  kBackingReadBytes,
  kBackingWrites,
  kBackingWriteBytes,
  kBackingFlushes,
  kBackingErrors,
  kIdentityReads,  // Those of the reads that only checked the backing's identity.
  kWritebackBytes,
  kWritebackErrors,
  kEpochsSent,
  kCount,
};

enum class CacheCounter {
  kCommits,
  kCheckpoints,
  kNodeReads,
  kNodeWrites,
  kNodeSplits,
  kNodeJoins,
  kBlindWrites,
  kEvictedBuckets,  // Buckets reclaimed with clean data in them.
  kGcRuns,
  kMovedBytes,      // Data that GC moved to free a bucket.
  kCarriedBytes,    // Hot clean data saved from a bucket about to be reclaimed.
  kMemoryHitBytes,  // Bytes served from RAM.
  kCount,
};

// In bytes, except for the last three.
enum class DeviceCounter {
  kRead,
  kDataWritten,
  kBtreeWritten,
  kJournalWritten,
  kOtherWritten,
  kPrimed,
  kDiscarded,
  kFlushes,
  kIoErrors,
  kChecksumErrors,
  kCount,
};

// Sizes are in bytes, times in nanoseconds.
enum class Distribution {
  kReadSize,
  kWriteSize,
  kReadTime,
  kWriteTime,
  kFlushTime,
  kGcTime,
  kNodeReadTime,
  kSortTime,
  kSplitTime,
  kCount,
};

// The statistics of a whole cache set.
struct CacheStatistics {
  Counters<CacheCounter> counters;
  EnumArray<Distribution, Histogram> histograms;
};

}  // namespace bcache
