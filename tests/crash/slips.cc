#include "tests/crash/slips.h"

#include "engine/store/formatter.h"
#include "tests/crash/audit.h"

namespace bcache::sim {
namespace {

void require_that(Rig& rig, const Status& status, const std::string& what) {
  if (!status) rig.simulation().fail("broken promise: " + what + ": " + status.error().message);
}

// False if the first backing is refused, which must change nothing.
bool is_accepted(Rig& rig, const Settings& settings) {
  rig.may_force = false;
  const uint64_t changes_before = rig.changes();
  const Status started = rig.start(settings);
  if (started) return true;
  if (started.error().code != ESTALE) require_that(rig, started, "a start failed");
  if (rig.changes() != changes_before) require_that(rig, started, "a refusal wrote to a device");
  return false;
}

// The slips concern one backing, and a refusal of the next would come after the first has written.
void keep_first_backing(Remains& remains) {
  remains.backings.resize(1);
  remains.times.resize(1);
  remains.models.erase(remains.models.begin() + 1, remains.models.end());
  remains.hardware.backings.resize(1);
  remains.hardware.thin_size = {};
}

// Nothing of the old disk may be read from the new one, or reach it.
void swap_disk(Simulation& simulation, Remains remains, const Plan& plan, Tally& tally) {
  Random& random = simulation.chance();
  Model other(std::make_shared<Cells>(remains.hardware.backings[0].size, random.next()));
  remains.backings[0] = Medium(make_backing(remains.hardware, other, random, 0));
  remains.models[0] = std::move(other);
  ++remains.hardware.first_medium;
  Rig rig(simulation, std::move(remains));
  if (!is_accepted(rig, draw_settings(random, plan.mode))) {
    ++tally.slips.swaps_refused;
    return;
  }
  ++tally.slips.swaps_served;
  require_that(rig, rig.volume().read_everything(), "another disk cannot be read");
  require_that(rig, rig.volume().drain(), "another disk cannot be drained");
}

// A backing that is served by a new cache must have all that was flushed.
void lose_cache(Simulation& simulation, Remains remains, const Plan& plan, Tally& tally) {
  const GeometryRequest geometry = remains.hardware.geometry;
  std::ranges::fill(remains.caches, Medium());
  Rig rig(simulation, std::move(remains));
  require_that(rig, format_cache(simulation, rig.devices(), {.geometry = geometry}), "format");
  if (!is_accepted(rig, draw_settings(simulation.chance(), plan.mode))) {
    ++tally.slips.new_caches_refused;
    return;
  }
  require_that(rig, rig.volume().read_everything(), "a complete backing cannot be read");
}

// Dirty data may meet a backup only if the cache still has all that the backup lacks.
void check_restore(Remains remains, const Image& backup, const Settings& settings, uint64_t seed,
                   Tally& tally) {
  Simulation simulation(seed);
  remains.backings[0] = Medium(backup);
  remains.times[0].move();
  Rig rig(simulation, std::move(remains));
  if (!is_accepted(rig, settings)) {
    ++tally.slips.restores_refused;
  } else if (rig.volume().unchecked().report().dirty) {
    require_that(rig, rig.volume().read_everything(), "a backup cannot be read");
  }
}

// Takes a backup, goes on writing, and restores it after cuts on the side.
void restore_backup(Simulation& simulation, Remains remains, Tally& tally) {
  constexpr int kWrites = 4;
  constexpr uint64_t kCutOdds = 6;
  Random& random = simulation.chance();
  Settings settings = draw_settings(random, Mode::kWriteback);
  settings.writeback_running = false;
  Rig rig(simulation, std::move(remains), &tally.excuses);
  require_that(rig, rig.start(settings), "a start failed");
  CheckedVolume& volume = rig.volume();
  require_that(rig, volume.drain(), "a drain failed");
  const Image backup = rig.backing_disk().medium().durable();

  rig.on_change = [&] {
    if (random.one_in(kCutOdds))
      check_restore(rig.remains(draw_crash(random), random), backup, settings, random.next(),
                    tally);
  };
  for (int i = 0; i < kWrites; ++i) {
    const ByteCount offset = random.below(volume.whole().end - 4_KiB).round_down(4_KiB);
    require_that(rig, volume.write(ByteRange::at(offset, 4_KiB), true), "a write failed");
    if (random.one_in(2)) continue;
    require_that(rig, volume.drain(), "a drain failed");
    // Or the clean data would give the backup away.
    require_that(rig, volume.unchecked().warmer().invalidate(volume.whole()), "invalidating");
  }
  rig.on_change = nullptr;
}

}  // namespace

void make_slip(Remains remains, const Plan& plan, uint64_t seed, Tally& tally) {
  if (remains.past.was_forced) return;
  Simulation simulation(seed);
  simulation.break_rule(plan.broken_rule);
  keep_first_backing(remains);
  const uint64_t draw = simulation.chance().below(5);
  if (draw < 2) return swap_disk(simulation, std::move(remains), plan, tally);
  if (draw < 4) return lose_cache(simulation, std::move(remains), plan, tally);
  restore_backup(simulation, std::move(remains), tally);
}

}  // namespace bcache::sim
