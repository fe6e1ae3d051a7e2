// Everything that a seed decides about a trial before it runs.
#pragma once

#include "tests/crash/rig.h"

namespace bcache::sim {

enum class Action {
  kRead,
  kWrite,
  kZero,
  kTrim,
  kFlush,
  kBlockStatus,
  kPrefetch,
  kDrain,
  kPin,
  kUnpin,
  kInvalidate,
  kDetach,
  kCollectGarbage,
  kReconfigure,
  kResize,
  kChangeMirror,
  kSnapshot,
  kGrow,
  kIdle,
  kCount,
};

// A set of kinds of fault.
enum class Faults : uint8_t {
  kNone = 0,
  kDelays = 1,         // Some requests to each device take very long.
  kCacheErrors = 2,    // Errors, ENOSPC, torn writes, flushes that drop data, a vanishing device.
  kBackingErrors = 4,  // Likewise.
  kCorruption = 8,     // Flipped bits, and lost and misdirected writes, on the cache.
  kSilence = 16,       // Devices answer nothing for far longer than a backing is waited for.
  kOtherDisks = 32,    // A remote backing goes away, and another disk may answer in its place.
};

constexpr Faults operator|(Faults a, Faults b) {
  return static_cast<Faults>(static_cast<uint8_t>(a) | static_cast<uint8_t>(b));
}

// What a cache's geometry is chosen for.
enum class Shape {
  kTiny,          // Evictions and wrap-arounds come soon.
  kSmallNodes,    // Interior nodes split, and the bucket table has several pages.
  kManyBuckets,   // Several buckets are open for each kind of data.
  kLargeBuckets,  // A bucket is written in several segments.
};

struct Plan {
  uint64_t seed = 0;
  Shape shape = Shape::kTiny;
  Hardware hardware;
  std::optional<Mode> mode;  // Otherwise each change of settings draws one.

  // The server is started `lives` times, and takes up to `requests` requests each time.
  uint64_t lives = 3;
  uint64_t requests = 0;
  uint64_t clients = 1;
  EnumArray<Action, uint64_t> weights;
  ByteCount usual_length;  // Of a request, at most.
  uint64_t hot_odds = 2;   // Of a request going where the others go.
  uint64_t fua_odds = 8;

  uint64_t cut_odds = 0;  // Of a change to a device being followed by a cut; 0 for never.
  Faults faults = Faults::kNone;
  uint64_t fault_odds = 0;
  Duration backing_timeout{};  // With silences; short, so that many requests are given up.
  uint64_t thread_refusal_odds = 0;
  std::optional<Rule> broken_rule;

  // A quarter of the trials have backings so far away that automatic readahead sets in.
  Duration backing_distance() const {
    return std::chrono::milliseconds(seed / 16 % 4 != 3 ? 0 : seed / 64 % 2 == 0 ? 1 : 4);
  }
  // The divisors are primes, so that these combine with every other choice that a seed makes.
  bool preloads() const { return seed % 5 == 2; }
  bool starts_offline() const { return seed % 7 == 3; }
  bool restarts() const { return seed % 23 < 8; }
  bool has(Faults kind) const { return (faults | kind) == faults; }
  bool has_any(Faults kinds) const {
    return (static_cast<uint8_t>(faults) & static_cast<uint8_t>(kinds)) != 0;
  }
  bool has_sound_devices() const { return (faults | Faults::kDelays) == Faults::kDelays; }

  // Makes its backings journaled, most of them with far less room than their volumes have.
  void add_journals();

  // Has its first backing made larger at some time. A file's new times would be a stranger's.
  void add_growth();

  // Few requests, and a cut at every change to a device.
  static Plan brief(uint64_t seed);
  // Enough to go round the cache many times, with cuts at random.
  static Plan lengthy(uint64_t seed);
  static Plan faulty(uint64_t seed, Faults faults);
  // At least two kinds of fault at once.
  static Plan mixed(uint64_t seed);
  // With backings that come back as another disk.
  static Plan wandering(uint64_t seed);
  // For a geometry that is not tiny. Some have faults.
  static Plan shaped(uint64_t seed, Shape shape);
  // One of the above, by the seed.
  static Plan any(uint64_t seed);
};

// Settings that are valid together, and never `Durability::kNone`.
Settings draw_settings(Random& random, std::optional<Mode> mode);

}  // namespace bcache::sim
