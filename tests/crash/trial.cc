#include "tests/crash/trial.h"

#include "engine/journal/superblock_store.h"
#include "engine/offline/check.h"
#include "tests/crash/faults.h"
#include "tests/crash/workload.h"

namespace bcache::sim {
namespace {

std::optional<uint64_t> number_from_environment(const char* name) {
  const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets it.
  return text == nullptr ? std::nullopt : std::optional(std::stoull(text));
}

Crash draw_crash(Random& random) { return random.one_in(4) ? Crash::kKill : Crash::kPowerCut; }

// Corruption may cost data, as long as that shows. Nothing else may.
bool insist(Rig& rig, const Plan& plan, const Status& status, const std::string& what) {
  if (!status && !rig.dead() && plan.faults != Faults::kCorruption) {
    rig.simulation().fail("broken promise: " + what + " failed: " + status.error().message);
  }
  return static_cast<bool>(status);
}

void read_volumes(Rig& rig, const Plan& plan) {
  for (size_t i = 0; i < rig.volume_count(); ++i) {
    insist(rig, plan, rig.volume(i).read_everything(), "a read after recovery");
  }
}

void drain_and_empty(Rig& rig, const Plan& plan) {
  for (size_t i = 0; i < rig.volume_count(); ++i) {
    CheckedVolume& volume = rig.volume(i);
    if (volume.is_thin() || !insist(rig, plan, volume.drain(), "a drain")) continue;
    if (volume.unchecked().report().dirty) {
      rig.simulation().fail("broken promise: data is still counted as dirty after a drain");
    }
    if (rig.simulation().chance().one_in(2)) {
      insist(rig, plan, volume.unchecked().warmer().unpin(volume.whole()), "unpinning");
      insist(rig, plan, volume.unchecked().warmer().invalidate(volume.whole()), "invalidating");
    }
  }
}

// Checksums hide some mistakes from clients, but the engine then blames the device.
void require_no_blame(Rig& rig, const Plan& plan) {
  if (!plan.has_sound_devices() || rig.dead()) return;
  const CacheReport report = rig.cache().report();
  const auto is_blamed = [](const DeviceReport& device) {
    return device.counters[DeviceCounter::kIoErrors] != 0;
  };
  if (!report.retirement.empty() || std::ranges::any_of(report.devices, is_blamed)) {
    rig.simulation().fail("broken promise: a sound device is blamed: " +
                          rig.simulation().messages().back());
  }
}

void check_offline(Rig& rig) {
  const uint64_t changes_before = rig.changes();
  const auto report = check_cache(rig.simulation(), rig.notes(), rig.members());
  if (!report || report->problem_count != 0 || rig.changes() != changes_before) {
    rig.simulation().fail("broken promise: a crash has damaged the cache: " +
                          (!report                    ? report.error().message
                           : report->problems.empty() ? "check wrote to it"
                                                      : report->problems.front()));
  }
}

// Whoever has a labelled backing but not the cache goes by the label.
void check_labels(Simulation& simulation, Remains& remains) {
  for (size_t i = 0; remains.hardware.labelled && i < remains.backings.size(); ++i) {
    const Image& backing = remains.backings[i].visible();
    const Result<BackingLabel> label = BackingLabel::decode(backing.read(BackingLabel::kPlace));
    Status status = label.status();
    if (label && label->state() != LabelState::kDirty) {
      Model& model = remains.models[i];
      status = model.check_backing(Model::Watch(model), backing, remains.hardware.data_offset());
    }
    if (!status) simulation.fail("broken promise: a label lies: " + status.error().message);
  }
}

bool is_whole_mirror(Rig& rig) {
  const auto knows_two_active = [](Device* device) {
    std::vector<std::string> damage;
    const Result<Superblock> superblock = read_superblock(*device, damage);
    return superblock && std::ranges::all_of(superblock->members, [](const Member& member) {
             return member.state == MemberState::kActive;
           });
  };
  return std::ranges::all_of(rig.devices(), knows_two_active);
}

void audit_at_depth(Remains remains, const Plan& plan, uint64_t seed, Tally& tally, int depth) {
  constexpr int kDeepest = 2;
  constexpr uint64_t kOddsInRecovery = 60;
  Simulation simulation(seed);
  simulation.break_rule(plan.broken_rule);
  Random& random = simulation.chance();
  check_labels(simulation, remains);
  Rig rig(simulation, std::move(remains));
  ++tally.cuts;

  if (plan.faults != Faults::kCorruption && random.one_in(4)) check_offline(rig);
  if (plan.has_sound_devices() && random.one_in(3) && is_whole_mirror(rig)) {
    rig.cache_disk(random.below(kMaxDevices)).set_medium({});
  }

  const bool may_crash = depth < kDeepest && plan.faults != Faults::kCorruption;
  rig.on_change = [&] {
    if (!may_crash || !random.one_in(kOddsInRecovery)) return;
    ++tally.cuts_in_recovery;
    audit_at_depth(rig.remains(draw_crash(random), random), plan, random.next(), tally, depth + 1);
  };
  if (!insist(rig, plan, rig.start(draw_settings(random, plan.mode)), "a start")) return;
  rig.on_change = nullptr;
  read_volumes(rig, plan);

  // What has been read must now stay, even if it was not flushed when the server was killed.
  if (may_crash && random.one_in(6)) {
    return audit_at_depth(rig.remains(Crash::kPowerCut, random), plan, random.next(), tally,
                          depth + 1);
  }
  drain_and_empty(rig, plan);
  read_volumes(rig, plan);
  require_no_blame(rig, plan);
}

class Trial {
 public:
  Trial(const Plan& plan, Tally& tally)
      : plan_(plan), tally_(tally), simulation_(plan.seed), rig_(simulation_, plan.hardware) {
    simulation_.break_rule(plan.broken_rule);
    rig_.on_change = [this] { after_change(); };
  }

  void run() {
    ++tally_.trials;
    for (uint64_t life = 0; life < plan_.lives; ++life) {
      if (!live()) return;
    }
    audit(rig_.remains(Crash::kKill, cuts_), plan_, cuts_.next(), tally_);

    const ByteCount size = plan_.hardware.caches.front().size;
    tally_.journal_wraps += journal_written_ / geometry_.journal_size;
    // Some bucket has been filled at least as often as the average one.
    const ByteCount buckets = size - geometry_.bucket_size * geometry_.first_bucket();
    tally_.generation_wraps += data_written_ / buckets >> geometry_.generation_bits;
  }

 private:
  // False if the cache could not be started.
  bool live() {
    constexpr uint64_t kLongestFuse = 12;
    Random& random = simulation_.chance();
    const bool may_crash = plan_.faults != Faults::kCorruption;
    if (may_crash && random.one_in(8)) fuse_ = random.between(1, kLongestFuse);
    if (insist(rig_, plan_, rig_.start(draw_settings(random, plan_.mode)), "a start")) {
      inject_faults(rig_, plan_);
      Workload workload(rig_, plan_);
      workload.run(random.between(plan_.requests / 2, plan_.requests));
      const bool stops = !may_crash || random.one_in(4);
      if (!stops) {
        fuse_ = random.between(1, kLongestFuse);
        workload.run(kLongestFuse * 4);
      }
      require_no_blame(rig_, plan_);
      count(rig_.cache().report());
      if (stops && !rig_.dead()) stop();
    } else if (!rig_.dead()) {
      return false;
    }

    if (!remains_) remains_ = rig_.remains(draw_crash(random), random);
    rig_.pull_plug();
    rig_.restore(*std::exchange(remains_, std::nullopt));
    fuse_ = 0;
    return true;
  }

  void stop() {
    if (plan_.faults == Faults::kCorruption) mend_caches(rig_);
    const Status stopped = rig_.stop();
    if (plan_.has_sound_devices()) insist(rig_, plan_, stopped, "a stop");
  }

  void after_change() {
    if (cuts_.one_in(plan_.cut_odds)) {
      audit(rig_.remains(draw_crash(cuts_), cuts_), plan_, cuts_.next(), tally_);
    }
    if (fuse_ != 0 && --fuse_ == 0) {
      remains_ = rig_.remains(draw_crash(simulation_.chance()), simulation_.chance());
      rig_.pull_plug();
    }
  }

  void count(const CacheReport& report) {
    const auto add = [](auto& sum, const auto& counters) {
      for (size_t i = 0; i < sum.items.size(); ++i) sum.items[i] += counters.items[i];
    };
    add(tally_.cache, report.counters);
    for (const VolumeReport& volume : report.volumes) add(tally_.volumes, volume.counters);
    if (!report.retirement.empty() && !rig_.dead()) ++tally_.retirements;
    tally_.checksum_errors += report.devices.front().counters[DeviceCounter::kChecksumErrors];
    geometry_ = report.geometry;
    journal_written_ += ByteCount(report.devices.front().counters[DeviceCounter::kJournalWritten]);
    data_written_ += ByteCount(report.devices.front().counters[DeviceCounter::kDataWritten]);
  }

  const Plan& plan_;
  Tally& tally_;
  Simulation simulation_;
  Rig rig_;
  // Cuts on the side have their own, so that they do not change the run.
  Random cuts_{plan_.seed + 1};
  uint64_t fuse_ = 0;  // Changes to devices until the server crashes; 0 for never.
  std::optional<Remains> remains_;

  Geometry geometry_ = {.bucket_size = 1_B, .journal_size = 1_B};
  ByteCount journal_written_;
  ByteCount data_written_;
};

}  // namespace

void audit(Remains remains, const Plan& plan, uint64_t seed, Tally& tally) {
  audit_at_depth(std::move(remains), plan, seed, tally, 0);
}

void run_trial(const Plan& plan, Tally& tally) { Trial(plan, tally).run(); }

uint64_t scaled(uint64_t full) {
  static const uint64_t percent = number_from_environment("BCACHE_TEST_SCALE").value_or(100);
  return std::max<uint64_t>(1, full * percent / 100);
}

Tally run_trials(uint64_t first_seed, const std::function<Plan(uint64_t)>& plan_for,
                 const std::function<bool(const Tally&)>& done) {
  Tally tally;
  if (const auto seed = number_from_environment("BCACHE_SIM_SEED")) {
    run_trial(plan_for(*seed), tally);
    return tally;
  }
  while (!done(tally)) run_trial(plan_for(first_seed + tally.trials), tally);
  return tally;
}

}  // namespace bcache::sim
