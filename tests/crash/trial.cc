#include "tests/crash/trial.h"

#include "tests/crash/faults.h"
#include "tests/crash/reach.h"
#include "tests/crash/workload.h"

namespace bcache::sim {
namespace {

std::optional<uint64_t> number_from_environment(const char* name) {
  const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets it.
  return text == nullptr ? std::nullopt : std::optional(std::stoull(text));
}

class Trial {
 public:
  Trial(const Plan& plan, Tally& tally)
      : plan_(plan),
        tally_(tally),
        simulation_(plan.seed),
        rig_(simulation_, plan.hardware, &tally.excuses) {
    simulation_.break_rule(plan.broken_rule);
    simulation_.refuse_threads(plan.thread_refusal_odds);
    for (size_t index = 0; index < plan.hardware.backings.size(); ++index)
      rig_.backing_disk(index).set_distance(plan.backing_distance());
    rig_.on_change = [this] { after_change(); };
    if (!plan.starts_offline()) return;
    rig_.while_offline = [this](CheckedVolume& volume) {
      Workload::run_offline(volume, simulation_.chance());
      if (volume.unchecked().report().counters[VolumeCounter::kAbsorbedWrites] != 0)
        ++tally_.reach.offline_writes;
    };
  }

  void run() {
    ++tally_.trials;
    const uint64_t cuts_before = cuts_tried();
    live_all();
    // Each start is the recovery of a cut too.
    occasions_.cuts = cuts_tried() - cuts_before + occasions_.lives;
    tally_.excuses.add_trial(plan_, occasions_);
  }

 private:
  uint64_t cuts_tried() const {
    return tally_.cuts + tally_.excuses[Excuse::kUndetectableCorruption];
  }

  void live_all() {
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

  // False if corruption has left nothing to go on with.
  bool live() {
    constexpr uint64_t kLongestFuse = 12;
    Random& random = simulation_.chance();
    ++occasions_.lives;
    if (random.one_in(8)) fuse_ = random.between(1, kLongestFuse);
    if (start_unless_harmed(rig_, draw_settings(random, plan_.mode), harm_)) {
      inject_faults(rig_, plan_);
      Workload workload(rig_, plan_);
      if (plan_.preloads()) workload.preload();
      workload.run(random.between(plan_.requests / 2, plan_.requests));
      const bool stops = random.one_in(4);
      if (!stops) {
        fuse_ = random.between(1, kLongestFuse);
        workload.run(kLongestFuse * 4);
      }
      tally_.reach.snapshot_reads += workload.snapshot_reads();
      occasions_.requests += workload.requests_made();
      require_no_blame(rig_);
      count(rig_.cache().report());
      if (stops && !rig_.dead()) stop();
    } else if (!rig_.dead()) {
      return false;
    }

    if (!remains_) remains_ = rig_.remains(draw_crash(random), random);
    rig_.pull_plug();
    harm_ = assess_harm(*remains_);
    if (harm_.is_undetectable) {
      tally_.excuses.grant(Excuse::kUndetectableCorruption);
      return false;
    }
    if (plan_.shape != Shape::kTiny) count_reach(*remains_, tally_.reach);
    rig_.restore(*std::exchange(remains_, std::nullopt));
    fuse_ = 0;
    return true;
  }

  void stop() {
    const Status stopped = rig_.stop(plan_.restarts());
    const bool has_cause = rig_.has_cache_lapsed() || rig_.has_backing_lapsed(Lapse::kError) ||
                           (plan_.has(Faults::kSilence) && rig_.has_backing_lapsed(Lapse::kDelay));
    if (!stopped && !rig_.dead() && !has_cause)
      simulation_.fail("broken promise: a stop failed: " + stopped.error().message);
  }

  void after_change() {
    if (cuts_.one_in(plan_.cut_odds)) {
      audit(rig_.remains(draw_crash(cuts_), cuts_), plan_, cuts_.next(), tally_);
    }
    if (fuse_ == 0 || --fuse_ != 0) return;
    Remains remains = rig_.remains(draw_crash(simulation_.chance()), simulation_.chance());
    if (assess_harm(remains).is_undetectable) {
      fuse_ = 1;
      return;
    }
    remains_ = std::move(remains);
    rig_.pull_plug();
  }

  void count(const CacheReport& report) {
    const auto add = [](auto& sum, const auto& counters) {
      for (size_t i = 0; i < sum.items.size(); ++i) sum.items[i] += counters.items[i];
    };
    add(tally_.cache, report.counters);
    for (const VolumeReport& volume : report.volumes) add(tally_.volumes, volume.counters);
    if (!report.retirement.empty()) rig_.excuse(Excuse::kRetirement);
    tally_.checksum_errors += report.devices.front().counters[DeviceCounter::kChecksumErrors];
    for (size_t i = 0; i < rig_.volume_count(); ++i) tally_.losses += rig_.volume(i).losses();
    // Only a split of the root makes the index deeper.
    if (report.index.depth > 1) ++tally_.reach.interior_splits;
    const auto has_backing_errors = [](const VolumeReport& volume) {
      return volume.counters[VolumeCounter::kBackingErrors] != 0;
    };
    if (!rig_.dead() && rig_.has_read_badly() &&
        std::ranges::any_of(report.volumes, has_backing_errors))
      ++tally_.reach.mixed_faults;
    for (const VolumeReport& volume : report.volumes)
      tally_.reach.fillings += volume.fill.state == FillState::kNoRoom ? 1 : 0;
    if (rig_.plugin().visits_to_another_disk != 0) ++tally_.reach.other_disks;
    if (rig_.volume().unchecked().size() > rig_.volume().whole().end) ++tally_.reach.grown_disks;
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
  Harm harm_;  // To what the present life started from.
  Excuses::Occasions occasions_;

  Geometry geometry_ = {.bucket_size = 1_B, .journal_size = 1_B};
  ByteCount journal_written_;
  ByteCount data_written_;
};

}  // namespace

void run_trial(const Plan& plan, Tally& tally) { Trial(plan, tally).run(); }

uint64_t scaled(uint64_t full) {
  static const uint64_t percent = number_from_environment("BCACHE_TEST_SCALE").value_or(100);
  return std::max<uint64_t>(1, full * percent / 100);
}

Tally run_trials(uint64_t first_seed, const std::function<Plan(uint64_t)>& plan_for,
                 const std::function<bool(const Tally&)>& done) {
  Tally tally;
  const auto run = [&](uint64_t seed) {
    Plan plan = plan_for(seed);
    // One whole trial has many times the cuts that a scaled test asks for.
    plan.cut_odds *= scaled(100) < 100 ? 8 : 1;
    run_trial(plan, tally);
  };
  if (const auto seed = number_from_environment("BCACHE_SIM_SEED")) {
    run(*seed);
    return tally;
  }
  while (!done(tally)) run(first_seed + tally.trials);
  return tally;
}

}  // namespace bcache::sim
