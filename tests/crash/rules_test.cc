// The simulator must be able to fail: with any one rule taken out, some trial breaks a promise.
// With the rule in place the same trials must pass, or the catch would be of something else.
#include <sys/mman.h>

#include "engine/base/scope_exit.h"
#include "tests/crash/migration.h"
#include "tests/crash/scene.h"

namespace bcache::sim {
namespace {

constexpr uint64_t kTrialsToCatchIt = 2000;

void crowd(Plan& plan, uint64_t requests, uint64_t cut_odds) {
  plan.clients = 8;
  plan.hot_odds = 2;
  plan.requests = requests;
  plan.cut_odds = cut_odds;
}

// Steers towards where the rule matters, only to find that sooner.
Plan plan_for(Rule rule, uint64_t seed) {
  Plan plan = Plan::brief(seed);
  plan.cut_odds = 4;
  switch (rule) {
    case Rule::kRewriteAfterFailedFlush:
      plan = Plan::faulty(seed, Faults::kCacheErrors);
      plan.mode = Mode::kWriteback;
      plan.fault_odds = 15;
      break;
    case Rule::kRewriteAhead:
      plan = Plan::faulty(seed, Faults::kCacheErrors);
      plan.mode = Mode::kWriteback;
      plan.fault_odds = 15;
      plan.usual_length = 64_KiB;
      break;
    case Rule::kAwaitWritesAhead:
      plan = Plan::faulty(seed, Faults::kDelays);
      plan.mode = Mode::kWriteback;
      plan.usual_length = 16_KiB;
      plan.fault_odds = 15;
      plan.fua_odds = 4;
      crowd(plan, 100, 4);
      break;
    case Rule::kSecureTail:
      plan.hardware.caches.assign(2, DeviceShape(plan.hardware.caches[0]));
      plan.mode = Mode::kWriteback;
      plan.lives = 12;
      plan.fua_odds = 2;
      crowd(plan, 10, 0);
      break;
    case Rule::kStageBeforeAnswer:
    case Rule::kStageClosedEntry:
    case Rule::kStageStates:
    case Rule::kFlushStagedData:
      plan.mode = Mode::kWriteback;
      crowd(plan, 60, 2);
      break;
    case Rule::kFlushNodes:
    case Rule::kFlushSuperblock:
      plan.mode = Mode::kWriteback;
      plan.weights[Action::kCollectGarbage] = 400;
      crowd(plan, 40, 2);
      break;
    case Rule::kLogHiddenKeys:
    case Rule::kLogSettling:
    case Rule::kSettleBeforeWriting:
      plan = Plan::shaped(seed, Shape::kSmallNodes);
      plan.mode = Mode::kWriteback;
      plan.cut_odds = 30;
      break;
    case Rule::kCommitBeforeReuse:
    case Rule::kLimitGenerations:
      plan = Plan::faulty(seed, Faults::kDelays);
      plan.hardware = tiny_hardware(20, 2_MiB);
      plan.hardware.geometry.generation_bits = 2;
      plan.mode = Mode::kWritethrough;
      plan.usual_length = 32_KiB;
      plan.weights[Action::kRead] = 4000;
      crowd(plan, 600, rule == Rule::kCommitBeforeReuse ? 50 : 0);
      break;
    case Rule::kCommitBeforeBackingWrite:
    case Rule::kDropOvertakenFill:
      plan.mode = Mode::kWritearound;
      crowd(plan, 100, rule == Rule::kDropOvertakenFill ? 0 : 8);
      break;
    case Rule::kFlushBeforeDroppingDirty:
      plan.weights[Action::kReconfigure] = 100;
      plan.weights[Action::kTrim] = 0;
      plan.fua_odds = 4;
      crowd(plan, 100, 8);
      break;
    case Rule::kCommitBeforeWriteback:
      // A run then reaches the backing in many parts.
      for (BackingInfo& backing : plan.hardware.backings)
        backing.maximum_block = std::max(backing.minimum_block, 4_KiB);
      [[fallthrough]];
    case Rule::kCleanOnlyUnchanged:
      plan.mode = Mode::kWriteback;
      plan.weights[Action::kDrain] = 100;
      plan.weights[Action::kFlush] = plan.fua_odds = 0;
      crowd(plan, 60, rule == Rule::kCommitBeforeWriteback ? 2 : 0);
      break;
    case Rule::kExcludeWriteback:
      plan.weights[Action::kDrain] = plan.weights[Action::kReconfigure] = 60;
      crowd(plan, 400, 0);
      break;
    case Rule::kDistrustUnflushedHoles:
      plan.hardware.has_stale_status = true;
      plan.weights[Action::kBlockStatus] = 100;
      break;
    case Rule::kCommitLease:
    case Rule::kSyncStamp:
    case Rule::kMarkBeforeDirty:
      plan.hardware.kind = DiskKind::kFile;
      plan.hardware.plugin.can_be_lost = false;
      plan.mode = Mode::kWriteback;
      plan.weights[Action::kDrain] = 100;
      break;
    case Rule::kDropUnvouched:
      plan.hardware.has_id = false;
      plan.mode = Mode::kWritethrough;
      break;
    case Rule::kFenceAbandonedChange:
      plan = Plan::faulty(seed, Faults::kSilence);
      plan.fault_odds = 15;
      crowd(plan, 300, 0);
      break;
    case Rule::kReportLateFailure:
      plan = Plan::faulty(seed, Faults::kSilence | Faults::kBackingErrors);
      plan.mode = Mode::kWritearound;
      plan.weights[Action::kFlush] = 200;
      plan.cut_odds = 0;
      break;
    case Rule::kReportLostConnection:
    case Rule::kVerifyReconnection:
      plan = Plan::wandering(seed);
      plan.cut_odds = 0;
      break;
    case Rule::kVerifyAddedConnection:
      plan = Plan::wandering(seed);
      plan.hardware.plugin = {ThreadModel::kOneCallPerConnection, true};
      crowd(plan, 200, 0);
      break;
    case Rule::kAwaitEpochWriters:
      // A write has to wait for a leaf of the index while its whole epoch goes out.
      plan = Plan::shaped(seed, Shape::kSmallNodes);
      plan.faults = Faults::kDelays;
      plan.fault_odds = 10;
      plan.mode = Mode::kWriteback;
      plan.weights[Action::kDrain] = 100;
      crowd(plan, 600, 0);
      break;
    case Rule::kRetainOverwritten:
    case Rule::kCommitBeforeEpoch:
    case Rule::kFlushBeforeSeal:
    case Rule::kFlushSeal:
    case Rule::kFlushBeforeUnsealing:
    case Rule::kFlushUnsealing:
    case Rule::kFlushReplay:
      plan.mode = Mode::kWriteback;
      plan.weights[Action::kDrain] = 60;
      plan.weights[Action::kFlush] = rule == Rule::kCommitBeforeEpoch ? 0 : 100;
      crowd(plan, 80, 4);
      break;
    case Rule::kWaitForTurn:
      plan.weights[Action::kReconfigure] = plan.weights[Action::kFlush] = 100;
      break;
    case Rule::kRescueInTurn:
      plan = Plan::faulty(seed, Faults::kCacheErrors);
      plan.mode = Mode::kWriteback;
      plan.fault_odds = 15;
      plan.cut_odds = 8;
      break;
    case Rule::kCommitTenure:
      plan.mode = Mode::kWriteback;
      plan.lives = 8;
      crowd(plan, 10, 1);
      break;
    case Rule::kFreezeBeforeWrite:
    case Rule::kCopyBeforeBackingChange:
    case Rule::kLookAgainAfterRead:
    case Rule::kAwaitEarlierWrites:
    case Rule::kDropOldSnapshots:
      plan.weights[Action::kSnapshot] = 100;
      crowd(plan, 100, 0);
      return plan;
    case Rule::kFlushMovedHeader:
    case Rule::kFlushOldJournal:
    case Rule::kMoveBetweenEpochs:
      plan.add_growth();
      plan.mode = Mode::kWriteback;
      plan.weights[Action::kDrain] = 100;
      plan.lives = 1;
      crowd(plan, 60, 2);
      break;
    default:
      break;
  }
  if (rule >= Rule::kRetainOverwritten) plan.add_journals();
  return plan;
}

// Some rules matter only where trials do not go.

void change_backing_under_a_fetch(Simulation& simulation) {
  using namespace std::chrono_literals;
  Hardware hardware = tiny_hardware();
  hardware.kind = DiskKind::kFile;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  const ByteVector other((4_KiB).value, 0x5a);
  scene.plugin().after_read = [&] {
    scene.tamper(block(9).begin, other);
    simulation.wait_for_io(3s);
  };
  Client client;
  ByteVector found(other.size());
  for (int i = 0; i < 2; ++i)
    ASSERT_SUCCEEDS(scene.volume().unchecked().read(client, block(9).begin, found));
  if (found != other)
    simulation.fail("broken promise: what a changed backing had before is served");
}

void lose_a_write_that_landed_late(Simulation& simulation) {
  using namespace std::chrono_literals;
  Hardware hardware = tiny_hardware();
  hardware.may_hang = true;
  Scene scene(simulation, hardware);
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 8)));
  const auto inject = [&](Op op, Fault fault) {
    scene.backing_disk().inject([=](const Operation& it) { return it.op == op ? fault : Fault(); });
  };
  inject(Op::kWrite, {.delay = 90s});
  ASSERT_FALSE(scene.volume().drain());
  simulation.sleep(1min);
  inject(Op::kFlush, {EIO, Effect::kLose});
  ASSERT_FALSE(scene.volume().trim(block(100), true));
  scene.backing_disk().inject({});
  scene.volume().drain().ignore();  // It reports the failed flush.
  ASSERT_SUCCEEDS(scene.volume().drain());
}

Hardware sessionless_hardware() {
  Hardware hardware = tiny_hardware();
  hardware.kind = DiskKind::kRemote;
  hardware.may_hang = true;
  hardware.plugin = {.model = ThreadModel::kOneCall, .can_be_lost = true, .has_sessions = false};
  return hardware;
}

void swap_the_disk_while_a_write_hangs(Simulation& simulation) {
  using namespace std::chrono_literals;
  Scene scene(simulation, sessionless_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  scene.backing_disk().inject([&](const Operation& operation) {
    if (operation.op == Op::kWrite) scene.plugin().go(Plugin::Place::kReplaced);
    return Fault{.delay = operation.op == Op::kWrite ? 20s : 0s};
  });
  for (const uint64_t number : {1, 50}) {
    ASSERT_SUCCEEDS(scene.volume().write(block(number)));
    scene.volume().unchecked().upkeep().drain({}).ignore();
  }
}

void swap_the_disk_while_a_read_hangs(Simulation& simulation) {
  using namespace std::chrono_literals;
  Scene scene(simulation, sessionless_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritethrough)));
  scene.plugin().silence_sessions();
  const auto swap = simulation.spawn("swap", [&] {
    simulation.sleep(20s);
    scene.plugin().go(Plugin::Place::kReplaced);
    scene.plugin().end_silence();
  });
  scene.volume().read(block(9)).ignore();
}

void swap_the_disk_for_one_that_cannot_be_read(Simulation& simulation) {
  Scene scene(simulation, sessionless_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWritearound)));
  scene.backing_disk().inject(
      [&](const Operation&) { return Fault{scene.plugin().take_failure() ? ECONNRESET : 0}; });
  scene.plugin().go(Plugin::Place::kAway);
  ASSERT_FALSE(scene.volume().read(block(9)));
  scene.plugin().go(Plugin::Place::kReplaced);
  scene.plugin().can_read_other_disk = false;
  scene.volume().write(block(1)).ignore();
}

void require_all_readable(Scene& scene) {
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  if (!scene.volume().read_everything())
    scene.simulation().fail("broken promise: data that was dropped is in the index");
}

void drop_a_large_write(Simulation& simulation) {
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 32)));
  scene.cache_disk().inject([has_failed = false](const Operation& operation) mutable {
    const bool fails = operation.op == Op::kFlush && !std::exchange(has_failed, true);
    return fails ? Fault{EIO, Effect::kLose} : Fault();
  });
  scene.volume().flush().ignore();
  scene.crash(Crash::kPowerCut);
  require_all_readable(scene);
}

// As when the server is killed during the flush that fails.
void drop_a_large_write_unnoticed(Simulation& simulation) {
  Scene scene(simulation, tiny_hardware());
  ASSERT_SUCCEEDS(scene.start(passive(Mode::kWriteback)));
  ASSERT_SUCCEEDS(scene.volume().write(block(0, 32)));
  Remains left = scene.remains(Crash::kPowerCut, simulation.chance());
  left.ram = scene.notes().ram();
  scene.pull_plug();
  scene.restore(std::move(left));
  require_all_readable(scene);
}

// The last commit of a drain has not been flushed when the server is killed.
void cut_power_in_the_start_after_a_kill(Simulation& simulation) {
  Scene scene(simulation, tiny_hardware());
  const Settings settings = passive(Mode::kWriteback);
  ASSERT_SUCCEEDS(scene.start(settings));
  ASSERT_SUCCEEDS(scene.volume().write(block(1), true));
  const auto crashes_during = [&](Crash crash, const std::function<void()>& work) {
    std::vector<Remains> all;
    scene.on_change = [&] {
      all.push_back(scene.remains(crash, simulation.chance(), Survival::kNothing));
    };
    work();
    scene.on_change = nullptr;
    return all;
  };
  const auto start_from = [&](const Remains& remains) {
    scene.pull_plug();
    scene.restore(remains);
    if (!scene.start(settings)) simulation.fail("broken promise: a start is refused");
  };
  for (const Remains& killed :
       crashes_during(Crash::kKill, [&] { scene.volume().drain().ignore(); })) {
    for (const Remains& cut : crashes_during(Crash::kPowerCut, [&] { start_from(killed); }))
      start_from(cut);
  }
}

void hand_a_disk_over(Simulation& simulation) {
  Migrations tally;
  for (int fleets = 0; fleets < 2; ++fleets) migrate_to_and_fro(simulation, tally);
}

class RuleDeathTest : public testing::TestWithParam<int> {};

TEST_P(RuleDeathTest, TakingItOutIsCaught) {
  const auto rule = static_cast<Rule>(GetParam());
  const std::map<Rule, void (*)(Simulation&)> scenes = {
      {Rule::kDrainBeforeOffer, hand_a_disk_over},
      {Rule::kCheckEachSharedWrite, hand_a_disk_over},
      {Rule::kCacheNothingAsVisitor, hand_a_disk_over},
      {Rule::kRepeatCrossedClaim, hand_a_disk_over},
      {Rule::kRememberArrival, hand_a_disk_over},
      {Rule::kCheckVisitorsRead, hand_a_disk_over},
      {Rule::kWaitAfterWithdrawal, hand_a_disk_over},
      {Rule::kVerifyUnbuffered, drop_a_large_write},
      {Rule::kVerifyStagedRuns, drop_a_large_write_unnoticed},
      {Rule::kSecureBeforeRelease, cut_power_in_the_start_after_a_kill},
      {Rule::kDropOutdatedFill, change_backing_under_a_fetch},
      {Rule::kResendAfterLoss, lose_a_write_that_landed_late},
      {Rule::kVerifyByReading, swap_the_disk_for_one_that_cannot_be_read},
      {Rule::kVerifyAfterSilence, swap_the_disk_while_a_write_hangs},
      {Rule::kConfirmAfterTrouble, swap_the_disk_while_a_read_hangs}};
  // The process that dies leaves here how many trials it began.
  void* const shared =
      mmap(nullptr, sizeof(uint64_t), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  ASSERT_NE(shared, MAP_FAILED);
  const OnLeaving unmap([&] { munmap(shared, sizeof(uint64_t)); });
  uint64_t& begun = *static_cast<uint64_t*>(shared);

  if (scenes.contains(rule)) {
    const auto play = [&](std::optional<Rule> broken, uint64_t seeds) {
      for (begun = 1; begun <= seeds; ++begun) {
        Simulation simulation(begun);
        simulation.break_rule(broken);
        scenes.at(rule)(simulation);
      }
    };
    ASSERT_DEATH(play(rule, 200), "broken promise");
    return play(std::nullopt, std::max<uint64_t>(begun, 8));
  }
  const auto with_rule = [&](uint64_t seed) { return plan_for(rule, seed); };
  const auto without_rule = [&](uint64_t seed) {
    ++begun;
    Plan plan = with_rule(seed);
    plan.broken_rule = rule;
    return plan;
  };
  ASSERT_DEATH(run_trials(1, without_rule,
                          [](const Tally& tally) { return tally.trials == kTrialsToCatchIt; }),
               "broken promise");
  ASSERT_GT(begun, 0U);
  run_trials(1, with_rule, [&](const Tally& tally) { return tally.trials == begun; });
}

INSTANTIATE_TEST_SUITE_P(
    Each, RuleDeathTest,
    testing::Range(0, static_cast<int>(scaled(static_cast<uint64_t>(Rule::kCount)))));

}  // namespace
}  // namespace bcache::sim
