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
Disk::Injector errors(Simulation& simulation, uint64_t odds, std::function<void()> on_drop) {
  constexpr uint64_t kOutageOdds = 12;
  return [&simulation, odds, on_drop = std::move(on_drop),
          outage_end = TimePoint()](const Operation& operation) mutable -> Fault {
    Random& random = simulation.chance();
    if (simulation.now() < outage_end) return {ENODEV};
    if (!random.one_in(odds)) return {};
    if (random.one_in(kOutageOdds)) outage_end = simulation.now() + random.below(Duration(50ms));
    const Fault fault = draw_error(operation.op, random);
    if (fault.effect == Effect::kLose) on_drop();
    return fault;
  };
}

Disk::Injector delays(Random& random, uint64_t odds) {
  return [&random, odds](const Operation& /*operation*/) {
    return Fault{.delay = random.one_in(odds) ? random.below(Duration(500ms)) : 0s};
  };
}

Disk::Injector corruption(Random& random, uint64_t odds, ByteCount device_size) {
  return [&random, odds, device_size](const Operation& operation) {
    return random.one_in(odds) ? draw_corruption(operation, device_size, random) : Fault();
  };
}

}  // namespace

void inject_faults(Rig& rig, const Plan& plan) {
  Simulation& simulation = rig.simulation();
  Random& random = simulation.chance();
  const uint64_t odds = plan.fault_odds;
  for (size_t i = 0; i < rig.devices().size(); ++i) {
    Disk& disk = rig.cache_disk(i);
    if (plan.faults == Faults::kDelays) disk.inject(delays(random, odds));
    if (plan.faults == Faults::kCacheErrors) disk.inject(errors(simulation, odds, [] {}));
    if (plan.faults == Faults::kCorruption)
      disk.inject(corruption(random, odds, rig.devices()[i]->size()));
  }
  for (size_t i = 0; i < plan.hardware.backings.size(); ++i) {
    Disk& disk = rig.backing_disk(i);
    if (plan.faults == Faults::kDelays) disk.inject(delays(random, odds));
    if (plan.faults == Faults::kBackingErrors) {
      disk.inject(errors(simulation, odds, [&rig, i] { rig.model(i).unsettle(); }));
    }
  }
}

void mend_caches(Rig& rig) {
  for (size_t i = 0; i < rig.devices().size(); ++i) rig.cache_disk(i).inject({});
}

}  // namespace bcache::sim
