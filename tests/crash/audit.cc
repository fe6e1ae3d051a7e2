#include "tests/crash/audit.h"

#include "engine/journal/superblock_store.h"
#include "engine/offline/check.h"
#include "tests/crash/slips.h"
#include "tests/crash/takeover.h"

namespace bcache::sim {
namespace {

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

// Whoever has a backing but not its cache goes by its label or header, or else by the host's notes
// or the mark on its file.
void check_flags(Simulation& simulation, Remains& remains) {
  MemoryNotes notes(remains.notes);
  for (size_t i = 0; i < remains.backings.size(); ++i) {
    const Image& backing = remains.backings[i].visible();
    const Result<OwnerNotes> owners = find_owners(notes, {remains.hardware.place_of(i)});
    bool says_complete = std::ranges::all_of(
        *owners, [](const auto& note) { return note.second.state == OwnerState::kComplete; });
    says_complete |= remains.hardware.kind == DiskKind::kFile && remains.inodes[i].mark.empty();
    if (remains.hardware.labelled) {
      const Result<BackingLabel> label = BackingLabel::decode(backing.read(BackingLabel::kPlace));
      if (!label) simulation.fail("broken promise: a label is damaged: " + label.error().message);
      says_complete = label->state() != LabelState::kDirty;
    }
    if (remains.hardware.is_journaled())
      says_complete = !header_of(remains, i).value_or(JournalHeader()).is_behind;
    if (!says_complete) continue;
    Model& model = remains.models[i];
    const Status complete =
        model.check_backing(Model::Watch(model), backing, remains.hardware.data_offset());
    if (!complete)
      simulation.fail("broken promise: a backing passes for complete: " + complete.error().message);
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

void require_success(Rig& rig, const Status& status, const std::string& what) {
  if (status) return;
  rig.simulation().fail("broken promise: " + what + " failed: " + status.error().message);
}

// Every sector must read, but for those whose only copy corruption has harmed.
// Returns whether any of those did not.
bool read_volumes(Rig& rig, const Harm& harm) {
  bool has_lost = false;
  for (size_t i = 0; i < rig.volume_count(); ++i) {
    CheckedVolume& volume = rig.volume(i);
    const std::vector<ByteRange> lost = harm.lost_in(volume);
    ByteRange rest = volume.whole();
    for (const ByteRange bytes : lost) {
      if (rest.begin < bytes.begin)
        require_success(rig, volume.read({rest.begin, bytes.begin}), "a read of unharmed data");
      rest.begin = bytes.end;
      const Status read = volume.read(bytes);
      if (!read && read.error().code != EIO) require_success(rig, read, "a read");
      has_lost |= !read;
    }
    if (lost.empty()) {
      require_success(rig, volume.read_everything(), "a read after recovery");
      continue;
    }
    if (!rest.empty()) require_success(rig, volume.read(rest), "a read of unharmed data");
    require_success(rig, rig.model(i).check_atomicity(), "the check for torn writes");
  }
  return has_lost;
}

void drain_and_empty(Rig& rig, const Harm& harm) {
  for (size_t i = 0; i < rig.volume_count(); ++i) {
    CheckedVolume& volume = rig.volume(i);
    if (volume.is_thin()) continue;
    const Status drained = volume.drain();
    // That may be data which has been overwritten, but whose epoch has not gone out.
    if (harm.lost.overlaps(volume.unchecked().id().span()) &&
        (volume.unchecked().upkeep().epochs() != nullptr || !harm.lost_in(volume).empty()))
      continue;
    require_success(rig, drained, "a drain");
    if (volume.unchecked().report().dirty) {
      rig.simulation().fail("broken promise: data is still counted as dirty after a drain");
    }
    // A leaf that is lost in another volume retires the cache when a checkpoint has to change it.
    const auto has_keys = [&] {
      return harm.lost.empty() || rig.cache().report().retirement.empty();
    };
    if (!has_keys() || !rig.simulation().chance().one_in(2)) continue;
    Status emptied = volume.unchecked().warmer().unpin(volume.whole());
    if (emptied) emptied = volume.unchecked().warmer().invalidate(volume.whole());
    if (!emptied && has_keys()) require_success(rig, emptied, "unpinning and invalidating");
  }
}

void audit_at_depth(Remains remains, const Plan& plan, uint64_t seed, Tally& tally, int depth) {
  constexpr int kDeepest = 2;
  constexpr uint64_t kOddsInRecovery = 60;
  constexpr uint64_t kSlipOdds = 8;
  const Harm harm = assess_harm(remains);
  if (harm.is_undetectable) {
    tally.excuses.grant(Excuse::kUndetectableCorruption);
    return;
  }
  Simulation simulation(seed);
  simulation.break_rule(plan.broken_rule);
  Random& random = simulation.chance();
  check_flags(simulation, remains);
  if (remains.hardware.is_journaled()) take_over(remains, plan, random.next(), tally);
  if (!harm.is_possible && random.one_in(kSlipOdds)) make_slip(remains, plan, random.next(), tally);
  Rig rig(simulation, std::move(remains), &tally.excuses);
  ++tally.cuts;
  if (harm.is_possible) ++tally.cuts_after_corruption;

  if (!harm.is_possible && random.one_in(4)) check_offline(rig);
  if (plan.has_sound_devices() && random.one_in(3) && is_whole_mirror(rig)) {
    rig.cache_disk(random.below(kMaxDevices)).set_medium({});
  }

  const bool may_crash = depth < kDeepest;
  rig.on_change = [&] {
    if (!may_crash || !random.one_in(kOddsInRecovery)) return;
    ++tally.cuts_in_recovery;
    audit_at_depth(rig.remains(draw_crash(random), random), plan, random.next(), tally, depth + 1);
  };
  Settings settings = draw_settings(random, plan.mode);
  // `harm` counts on both halves of a mirror staying in service.
  if (harm.is_possible) settings.error_limit = UINT32_MAX;
  if (!start_unless_harmed(rig, settings, harm)) return;
  rig.on_change = nullptr;
  // A journal moves between epochs, and one with damaged data never ends.
  rig.check_growth(!harm.is_possible);
  if (read_volumes(rig, harm)) rig.excuse(Excuse::kLostData);

  // What has been read must now stay, even if it was not flushed when the server was killed.
  if (may_crash && random.one_in(6)) {
    return audit_at_depth(rig.remains(Crash::kPowerCut, random), plan, random.next(), tally,
                          depth + 1);
  }
  drain_and_empty(rig, harm);
  read_volumes(rig, harm);
  require_no_blame(rig);
}

}  // namespace

Crash draw_crash(Random& random) { return random.one_in(4) ? Crash::kKill : Crash::kPowerCut; }

void audit(Remains remains, const Plan& plan, uint64_t seed, Tally& tally) {
  audit_at_depth(std::move(remains), plan, seed, tally, 0);
}

bool start_unless_harmed(Rig& rig, const Settings& settings, const Harm& harm) {
  const uint64_t changes_before = rig.changes();
  const Status started = rig.start(settings);
  if (started || rig.dead()) return static_cast<bool>(started);
  const bool is_behind = harm.may_refuse_backing && started.failed_with(Reason::kBackingBehind);
  if (!harm.may_refuse_start && !is_behind) require_success(rig, started, "a start");
  // An earlier backing may have been taken on by then.
  const bool may_have_written = is_behind && rig.backing_count() > 1;
  if (rig.changes() != changes_before && !may_have_written) {
    rig.simulation().fail("broken promise: a refused start wrote to a device: " +
                          started.error().message);
  }
  rig.excuse(Excuse::kRefusedStart);
  return false;
}

// Checksums hide some mistakes from clients, but the engine then blames the device.
void require_no_blame(Rig& rig) {
  if (rig.dead()) return;
  // Nor may the backing seem to have been changed by anyone else, whatever has failed.
  if (rig.has_suspected_backing())
    rig.simulation().fail("broken promise: our own change of a backing is taken for another's");
  const CacheReport report = rig.cache().report();
  if (rig.dead() || rig.has_cache_lapsed()) return;
  const auto is_blamed = [](const DeviceReport& device) {
    return device.counters[DeviceCounter::kIoErrors] != 0;
  };
  if (!report.retirement.empty() || std::ranges::any_of(report.devices, is_blamed)) {
    rig.simulation().fail("broken promise: a sound device is blamed: " +
                          rig.simulation().messages().back());
  }
}

}  // namespace bcache::sim
