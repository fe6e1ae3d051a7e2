#include "tests/crash/slips.h"

#include "engine/store/formatter.h"
#include "tests/crash/audit.h"
#include "tests/crash/takeover.h"

namespace bcache::sim {
namespace {

// Longer than a lease.
constexpr auto kTimeToLogIn = std::chrono::seconds(2);

void require_that(Rig& rig, const Status& status, const std::string& what) {
  if (!status) rig.simulation().fail("broken promise: " + what + ": " + status.error().message);
}

// False if the first backing is refused, which must change nothing.
bool is_accepted(Rig& rig, const Settings& settings) {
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
  remains.inodes.resize(1);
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
  remains.inodes[0] = {};
  ++remains.hardware.first_medium;
  // Samples catch a user who breaks their word, unless a retired cache has let them lapse.
  const bool gives_new_id = remains.past.was_retired;
  Rig rig(simulation, std::move(remains));
  if (gives_new_id) rig.backing_id = "another";
  if (!is_accepted(rig, draw_settings(random, plan.mode))) {
    ++tally.slips.swaps_refused;
    return;
  }
  ++tally.slips.swaps_served;
  require_that(rig, rig.volume().read_everything(), "another disk cannot be read");
  require_that(rig, rig.volume().drain(), "another disk cannot be drained");
}

// Whether the backing itself tells another host who has had it.
bool speaks_for_itself(const Hardware& hardware) {
  return hardware.kind == DiskKind::kFile || hardware.labelled || hardware.is_journaled();
}

void format_anew(Rig& rig, const GeometryRequest& geometry) {
  for (size_t i = 0; i < rig.devices().size(); ++i) rig.cache_disk(i).set_medium({});
  require_that(rig, format_cache(rig.simulation(), rig.devices(), {.geometry = geometry}),
               "format");
}

void require_served(Rig& rig, ByteCount offset, const ByteVector& expected,
                    const std::string& what) {
  Client client;
  ByteVector found(expected.size());
  require_that(rig, rig.volume().unchecked().read(client, offset, found), "a read failed");
  if (found != expected) rig.simulation().fail("broken promise: " + what);
}

// A stranger's write must be seen, unless the user has given their word or it is behind a header.
void edit_block(Simulation& simulation, Remains remains, const Plan& plan, Tally& tally) {
  const Hardware hardware = remains.hardware;
  const bool is_file = hardware.kind == DiskKind::kFile;
  if (!is_file && (hardware.has_id || speaks_for_itself(hardware))) return;
  if (hardware.is_journaled() && header_of(remains, 0).value_or(JournalHeader()).seal) return;
  Random& random = simulation.chance();
  const ByteCount offset =
      random.below(hardware.backings[0].size - kSectorSize).round_down(kSectorSize);
  const ByteVector edit(kSectorSize.value, 0x5a);
  remains.when += kTimeToLogIn;
  Rig rig(simulation, std::move(remains));
  rig.tamper(hardware.data_offset() + offset, edit);
  if (!is_accepted(rig, draw_settings(random, plan.mode))) return;
  if (!rig.volume().unchecked().report().dirty) {
    ++tally.slips.edits_served;
    return require_served(rig, offset, edit, "a block that was edited is served as it was before");
  }
  // No lease bounds a write that meets a fault.
  if (is_file && plan.faults == Faults::kNone)
    simulation.fail("broken promise: dirty data is kept for a file that was edited");
}

// A new cache or a copy of the old one serves the disk, on this host or another, and then the old
// cache comes back.
void come_back_too_late(Simulation& simulation, Remains old, const Plan& plan, Tally& tally) {
  Random& random = simulation.chance();
  const bool is_same_host = !speaks_for_itself(old.hardware) || random.one_in(2);
  // The copy would take the note of a retirement with it.
  const bool is_copy = !old.past.was_retired && random.one_in(2);
  old.when += kTimeToLogIn;
  Remains next = old;
  if (!is_same_host && !is_copy) next.notes = {};
  Rig successor(simulation, std::move(next));
  if (!is_copy) format_anew(successor, old.hardware.geometry);
  successor.force_run = true;
  require_that(successor, successor.start(draw_settings(random, plan.mode)), "a failover failed");
  Client client;
  Volume& volume = successor.volume().unchecked();
  const ByteVector data((4_KiB).value, 0x5a);
  require_that(successor, volume.write(client, random.below(volume.size() - 4_KiB), data, true),
               "a write failed");
  require_that(successor, volume.upkeep().drain(), "a drain failed");
  require_that(successor, successor.cache().stop(), "a stop failed");

  next = successor.remains(Crash::kKill, random);
  old.backings = next.backings;
  old.inodes = next.inodes;
  if (is_same_host) old.notes = next.notes;
  const ByteVector disk = old.backings[0].visible().read(
      ByteRange::at(old.hardware.data_offset(), old.hardware.backings[0].size));
  Rig rig(simulation, std::move(old));
  if (!is_accepted(rig, draw_settings(random, plan.mode))) {
    ++tally.slips.returns_refused;
    return;
  }
  if (rig.volume().unchecked().report().dirty)
    simulation.fail("broken promise: old dirty data is kept for a disk that has moved on");
  require_served(rig, 0_B, disk, "old clean data is served of a disk that has moved on");
}

// A backing that is served by a new cache must have all that was flushed.
void lose_cache(Simulation& simulation, Remains remains, const Plan& plan, Tally& tally) {
  const GeometryRequest geometry = remains.hardware.geometry;
  if (speaks_for_itself(remains.hardware) && simulation.chance().one_in(2)) remains.notes = {};
  Rig rig(simulation, std::move(remains));
  format_anew(rig, geometry);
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
  remains.inodes[0].modify(remains.when);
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
  Simulation simulation(seed);
  simulation.break_rule(plan.broken_rule);
  keep_first_backing(remains);
  const uint64_t draw = simulation.chance().below(9);
  if (draw < 2) return swap_disk(simulation, std::move(remains), plan, tally);
  if (draw < 4) return lose_cache(simulation, std::move(remains), plan, tally);
  if (draw < 6) return edit_block(simulation, std::move(remains), plan, tally);
  if (draw < 8) return come_back_too_late(simulation, std::move(remains), plan, tally);
  restore_backup(simulation, std::move(remains), tally);
}

}  // namespace bcache::sim
