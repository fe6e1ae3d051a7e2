#include "tests/crash/takeover.h"

#include "engine/store/formatter.h"
#include "tests/crash/audit.h"

namespace bcache::sim {
namespace {

constexpr int kDeepestTakeover = 2;
constexpr uint64_t kOddsInTakeover = 300;
constexpr uint64_t kOddsInReplay = 60;
constexpr uint64_t kOldCacheOdds = 8;

void require_of_takeover(Rig& rig, const Status& status, const std::string& what) {
  if (!status) rig.simulation().fail("broken promise: " + what + ": " + status.error().message);
}

ByteVector read_disk(Rig& rig, CheckedVolume& volume) {
  Client client;
  ByteVector disk(volume.whole().end.value);
  require_of_takeover(rig, volume.unchecked().read(client, 0_B, disk), "a takeover cannot be read");
  return disk;
}

// It must be refused if it has dirty data, and must otherwise serve nothing of its own.
void bring_old_cache_back(Remains old, Remains taken, const Plan& plan, uint64_t seed,
                          Tally& tally) {
  Simulation simulation(seed);
  old.backings = std::move(taken.backings);
  old.inodes = taken.inodes;
  old.when = taken.when;
  const ByteVector disk = old.backings[0].visible().read({0_B, old.hardware.backings[0].size});
  Rig rig(simulation, std::move(old));
  const uint64_t changes_before = rig.changes();
  if (const Status started = rig.start(draw_settings(simulation.chance(), plan.mode)); !started) {
    if (started.error().code != ESTALE || rig.changes() != changes_before)
      require_of_takeover(rig, started, "the old cache was not refused in good order");
    ++tally.takeovers.old_caches_refused;
    return;
  }
  ++tally.takeovers.old_caches_served;
  if (rig.volume().unchecked().report().dirty || read_disk(rig, rig.volume()) != disk)
    simulation.fail("broken promise: the old cache has kept data of a disk that was taken over");
}

Remains on_new_host(Remains remains, Simulation& simulation) {
  remains.caches.assign(1, Medium());
  remains.hardware.caches.resize(1);
  remains.hardware.thin_size = {};
  remains.notes = {};
  const GeometryRequest geometry = remains.hardware.geometry;
  Rig rig(simulation, std::move(remains));
  require_of_takeover(rig, format_cache(simulation, rig.devices(), {.geometry = geometry}),
                      "format");
  return rig.remains(Crash::kKill, simulation.chance());
}

// Returns what it leaves. `earliest` is what the headers have said since the cache was lost: one
// that a killed server had not flushed may yet go back.
Remains recover_alone(Remains remains, bool keeps_cache, std::vector<WallTime> earliest,
                      const Plan& plan, uint64_t seed, Tally& tally, int depth) {
  Simulation simulation(seed);
  simulation.break_rule(plan.broken_rule);
  Random& random = simulation.chance();
  bool replays = false;
  for (size_t i = 0; i < remains.backings.size(); ++i) {
    const std::optional<JournalHeader> header = header_of(remains, i);
    if (header && header->is_behind) earliest[i] = std::min(earliest[i], header->moment);
    tally.takeovers.behind += header && header->is_behind ? 1 : 0;
    replays |= header && header->seal;
  }
  tally.takeovers.replays += replays ? 1 : 0;

  Rig rig(simulation,
          keeps_cache ? std::move(remains) : on_new_host(std::move(remains), simulation));
  rig.force_run = true;
  rig.on_change = [&] {
    if (depth == kDeepestTakeover || !random.one_in(replays ? kOddsInReplay : kOddsInTakeover))
      return;
    ++tally.takeovers.cuts;
    recover_alone(rig.remains(draw_crash(random), random), random.one_in(2), earliest, plan,
                  random.next(), tally, depth + 1);
  };
  std::vector<ByteVector> before_replay;
  const Settings settings = draw_settings(random, plan.mode);
  if (replays && random.one_in(2))
    rig.while_read_only = [&](CheckedVolume& volume) {
      before_replay.push_back(read_disk(rig, volume));
    };
  require_of_takeover(rig, rig.start(settings), "a takeover failed");
  rig.check_growth();
  for (size_t i = 0; i < earliest.size(); ++i)
    require_of_takeover(rig, rig.volume(i).unchecked().upkeep().drain(), "a takeover did not end");
  require_of_takeover(rig, rig.stop(), "a takeover did not stop");
  rig.on_change = nullptr;

  Remains left = rig.remains(Crash::kPowerCut, random);
  for (size_t i = 0; i < earliest.size(); ++i) {
    const ByteVector disk = left.backings[i].visible().read({0_B, left.hardware.backings[i].size});
    require_of_takeover(rig, rig.model(i).timeline().check(rig.model(i).cells(), disk, earliest[i]),
                        "a disk that was taken over is from no one moment");
    if (!before_replay.empty() && before_replay[i] != disk)
      simulation.fail("broken promise: the replay has changed what a takeover serves");
    if (header_of(left, i)->state() != OwnerState::kComplete)
      simulation.fail("broken promise: a disk that was taken over is still behind");
  }
  return left;
}

}  // namespace

std::optional<JournalHeader> header_of(const Remains& remains, size_t backing) {
  const auto ending_at = [&](ByteCount end) {
    const SectorRange sector = JournalLayout::header_of(end);
    const auto header = JournalHeader::decode(
        remains.backings[backing].visible().read({to_bytes(sector.begin), to_bytes(sector.end)}));
    if (!header) Simulation::current()->fail("broken promise: " + header.error().message);
    return *header;
  };
  const ByteCount end = remains.hardware.backings[backing].size + remains.hardware.reserved;
  const auto moved = ending_at(end + (backing == 0 ? remains.hardware.growth : 0_B));
  return moved ? moved : ending_at(end);
}

void take_over(const Remains& remains, const Plan& plan, uint64_t seed, Tally& tally) {
  ++tally.takeovers.count;
  const std::vector<WallTime> earliest(remains.backings.size(), WallTime::max());
  Remains taken = recover_alone(remains, false, earliest, plan, seed, tally, 0);
  // With two, the second's refusal would come after the first has been written.
  const bool is_sound = std::ranges::none_of(remains.caches, &Medium::was_miswritten);
  if (is_sound && remains.backings.size() == 1 && seed % kOldCacheOdds == 0)
    bring_old_cache_back(remains, std::move(taken), plan, seed + 1, tally);
}

}  // namespace bcache::sim
