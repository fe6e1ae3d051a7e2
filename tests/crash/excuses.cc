#include "tests/crash/excuses.h"

#include <fmt/core.h>

#include <array>

#include "tests/crash/plan.h"

namespace bcache::sim {
namespace {

struct Unit {
  const char* name;
  uint64_t Excuses::Occasions::*count;
  // One bad trial can dominate a smaller sample, which is therefore judged as one of this size.
  uint64_t smallest_sample;
};
constexpr Unit kCuts{"cuts", &Excuses::Occasions::cuts, 1000};
constexpr Unit kLives{"lives", &Excuses::Occasions::lives, 50};
constexpr Unit kRequests{"requests", &Excuses::Occasions::requests, 20000};

struct Ceiling {
  const char* excuse;
  double percent;
  Unit unit;
  Faults causes;
};

constexpr Faults kCacheFaults = Faults::kCacheErrors | Faults::kCorruption;
constexpr Faults kBackingFaults = Faults::kBackingErrors | Faults::kSilence;

// About twice what the kind of fault that causes the most gives in a long run.
constexpr EnumArray<Excuse, Ceiling> kCeilings{{{
    {"cut left out: the corruption cannot be noticed", 6, kCuts, Faults::kCorruption},
    {"start refused: all copies of metadata are corrupt", 6, kCuts, Faults::kCorruption},
    {"data lost: all copies of it are corrupt", 40, kCuts, Faults::kCorruption},
    {"cache retired: it gave errors or wrong bytes", 40, kLives, kCacheFaults},
    {"writes reported lost: the backing failed a flush", 0.6, kRequests, Faults::kBackingErrors},
    {"writes reported lost: under an earlier server", 8, kLives, kCacheFaults | kBackingFaults},
    {"request failed: a device gave errors or wrong bytes", 20, kRequests,
     kCacheFaults | kBackingFaults},
    {"request given up: the backing was silent", 45, kRequests, Faults::kSilence},
    {"read failed: dirty data was unreadable", 2, kRequests, kCacheFaults},
    {"read failed: an index node was unreadable", 2, kRequests, kCacheFaults},
}}};

constexpr auto kKinds = [] {
  std::array<Excuse, static_cast<size_t>(Excuse::kCount)> kinds{};
  for (size_t i = 0; i < kinds.size(); ++i) kinds[i] = static_cast<Excuse>(i);
  return kinds;
}();

}  // namespace

void Excuses::add_trial(const Plan& plan, const Occasions& occasions) {
  for (const Excuse kind : kKinds) {
    const Ceiling& ceiling = kCeilings[kind];
    if (plan.has_any(ceiling.causes)) occasions_[kind] += occasions.*ceiling.unit.count;
  }
}

std::string Excuses::describe(Excuse kind) const {
  const Ceiling& ceiling = kCeilings[kind];
  const double percent = 100 * static_cast<double>(granted_[kind]) /
                         static_cast<double>(std::max<uint64_t>(occasions_[kind], 1));
  return fmt::format("{:<53} {:>6}: {:5.2f}% of {} {}, ceiling {}%", ceiling.excuse, granted_[kind],
                     percent, occasions_[kind], ceiling.unit.name, ceiling.percent);
}

Status Excuses::check_ceilings() const {
  for (const Excuse kind : kKinds) {
    const Ceiling& ceiling = kCeilings[kind];
    const uint64_t sample =
        occasions_[kind] == 0 ? 0 : std::max(occasions_[kind], ceiling.unit.smallest_sample);
    if (100 * static_cast<double>(granted_[kind]) > ceiling.percent * static_cast<double>(sample))
      return Error{ERANGE, "too many excuses: " + describe(kind)};
  }
  return {};
}

std::string Excuses::table() const {
  std::string lines;
  for (const Excuse kind : kKinds) lines += describe(kind) + "\n";
  return lines;
}

}  // namespace bcache::sim
