#include "tests/crash/faults.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

Fault draw_error(Op op, Random& random) {
  if (random.one_in(6)) return {.delay = random.below(Duration(200ms))};
  switch (op) {
    case Op::kWrite:
      return {random.pick({EIO, ENOSPC}), random.pick({Effect::kNone, Effect::kTear})};
    case Op::kFlush:
      return {EIO, random.pick({Effect::kNone, Effect::kLose, Effect::kLose})};
    default:
      return {EIO};
  }
}

Fault draw_corruption(const Operation& operation, ByteCount device_size, Random& random) {
  if (operation.op == Op::kRead) return {.effect = Effect::kFlipBit};
  if (operation.op != Op::kWrite) return {};
  return {
      .effect = random.pick({Effect::kFlipBit, Effect::kLose, Effect::kMisdirect, Effect::kTear}),
      .target = random.below(device_size - operation.range.length()).round_down(4_KiB)};
}

// Errors that come singly, and now and then for a while on end, as when a cable is loose.
Disk::Injector errors(Simulation& simulation, uint64_t odds) {
  constexpr uint64_t kOutageOdds = 12;
  return
      [&simulation, odds, outage_end = TimePoint()](const Operation& operation) mutable -> Fault {
        Random& random = simulation.chance();
        if (simulation.now() < outage_end) return {ENODEV};
        if (!random.one_in(odds)) return {};
        if (random.one_in(kOutageOdds))
          outage_end = simulation.now() + random.below(Duration(50ms));
        return draw_error(operation.op, random);
      };
}

Disk::Injector delays(Random& random, uint64_t odds) {
  return [&random, odds](const Operation& /*operation*/) {
    return Fault{.delay = random.one_in(odds) ? random.below(Duration(500ms)) : 0s};
  };
}

// All that comes during a silence takes effect, or meets `then`, only when that ends. Some
// silences are of one kind of operation alone, and some of one request.
Disk::Injector silences(Simulation& simulation, uint64_t odds, Duration longest,
                        const Disk::Injector& then) {
  struct Silence {
    TimePoint end;
    std::optional<Op> only;
  };
  return [=, &simulation, silence = Silence()](const Operation& operation) mutable {
    Random& random = simulation.chance();
    const TimePoint now = simulation.now();
    Duration delay{};
    if (now < silence.end && silence.only.value_or(operation.op) == operation.op) {
      delay = silence.end - now;
    } else if (random.one_in(odds)) {
      delay = random.below(longest);
      if (!random.one_in(3))
        silence = {now + delay, random.one_in(2) ? std::optional(operation.op) : std::nullopt};
    }
    if (delay == 0s) return Fault();
    Fault fault = then && random.one_in(3) ? then(operation) : Fault();
    fault.delay = delay;
    return fault;
  };
}

// A corrupted write often takes the next one along, which may be the same thing's second copy.
Disk::Injector corruption(Random& random, uint64_t odds, ByteCount device_size) {
  return [&random, odds, device_size, goes_on = false](const Operation& operation) mutable {
    const bool is_write = operation.op == Op::kWrite;
    if (!(is_write && goes_on) && !random.one_in(odds)) return Fault();
    if (is_write) goes_on = random.one_in(3);
    return draw_corruption(operation, device_size, random);
  };
}

// The first of `injectors` that has a fault for an operation decides.
Disk::Injector any_of(std::vector<Disk::Injector> injectors) {
  return [injectors = std::move(injectors)](const Operation& operation) {
    for (const Disk::Injector& injector : injectors) {
      const Fault fault = injector(operation);
      if (fault.error != 0 || fault.effect != Effect::kNone || fault.delay != 0s) return fault;
    }
    return Fault();
  };
}

}  // namespace

void inject_faults(Rig& rig, const Plan& plan) {
  Simulation& simulation = rig.simulation();
  Random& random = simulation.chance();
  const uint64_t odds = plan.fault_odds;
  const Duration longest_silence = plan.backing_timeout * 12;
  if (plan.has(Faults::kSilence)) INVARIANT(rig.limit_patience(plan.backing_timeout) || rig.dead());
  for (size_t i = 0; i < rig.devices().size(); ++i) {
    std::vector<Disk::Injector> kinds;
    if (plan.has(Faults::kCacheErrors)) kinds.push_back(errors(simulation, odds));
    if (plan.has(Faults::kCorruption))
      kinds.push_back(corruption(random, odds, rig.devices()[i]->size()));
    if (plan.has(Faults::kDelays)) kinds.push_back(delays(random, odds));
    if (plan.has(Faults::kSilence))
      kinds.push_back(silences(simulation, odds * 16, longest_silence, {}));
    rig.cache_disk(i).inject(any_of(std::move(kinds)));
  }
  for (size_t i = 0; i < plan.hardware.backings.size(); ++i) {
    std::vector<Disk::Injector> kinds;
    Plugin& plugin = rig.plugin(i);
    if (plan.has(Faults::kOtherDisks)) {
      plugin.wander(odds * 2);
      kinds.emplace_back([&plugin, &random](const Operation& operation) {
        if (!plugin.take_failure()) return Fault();
        return Fault{ECONNRESET, operation.op == Op::kFlush ? draw_error(Op::kFlush, random).effect
                                                            : Effect::kNone};
      });
    } else if (plan.hardware.plugin.can_be_lost) {
      plugin.reason = [&random] {
        return random.pick(
            {Reason::kOther, Reason::kOther, Reason::kBackingBusy, Reason::kBackingRefuses});
      };
    }
    if (plan.has(Faults::kSilence)) {
      const Disk::Injector late_error = [&random](const Operation& operation) {
        return draw_error(operation.op, random);
      };
      kinds.push_back(silences(simulation, odds, longest_silence,
                               plan.has(Faults::kBackingErrors) ? late_error : nullptr));
    }
    if (plan.has(Faults::kBackingErrors)) kinds.push_back(errors(simulation, odds));
    if (plan.has(Faults::kDelays)) kinds.push_back(delays(random, odds));
    rig.backing_disk(i).inject(any_of(std::move(kinds)));
  }
}

}  // namespace bcache::sim
