#include "tests/crash/workload.h"

#include <numeric>

#include "tests/crash/checked_snapshot.h"

namespace bcache::sim {
namespace {

using namespace std::chrono_literals;

constexpr ByteCount kHotSpan = 16_KiB;
constexpr uint64_t kHotSpotMovesOdds = 64;

// Takes a refusal with `code` for an answer.
Status unless(int code, const Status& status) {
  return status || status.error().code != code ? status : Status();
}

}  // namespace

void Workload::run(uint64_t requests) {
  requests_left_ = requests;
  std::deque<Connection> connections(plan_.clients);
  std::vector<std::unique_ptr<Thread>> threads;
  for (size_t i = 0; i < connections.size(); ++i) {
    connections[i].client.id = i + 1;
    connections[i].volume = i % rig_.volume_count();
    // Some connections have two requests in flight.
    Connection& connection = connections[random_.one_in(4) ? i / 2 : i];
    threads.push_back(rig_.simulation().spawn("client", [&] { serve(connection); }));
  }
}

void Workload::preload() {
  for (size_t index = 0; index < plan_.hardware.backings.size(); ++index) {
    Connection connection;
    connection.volume = index;
    ProfileBuilder reads;
    for (uint64_t left = random_.below(40); left > 0; --left) reads.add(draw_range(connection));
    rig_.volume(index).unchecked().preload(
        {std::make_shared<Profile>(reads.profile()), !random_.one_in(4)});
  }
}

void Workload::run_offline(CheckedVolume& volume, Random& random) {
  for (uint64_t left = random.below(12); left > 0; --left) {
    const ByteRange range =
        ByteRange::at(random.below(volume.whole().end), random.below(16_KiB) + 1_B)
            .widen_to(random.pick({1_B, kSectorSize, 4_KiB}))
            .intersect(volume.whole());
    const uint64_t kind = random.below(6);
    // The model has judged the answer.
    (kind < 2   ? volume.read(range)
     : kind < 4 ? volume.write(range, random.one_in(3))
     : kind < 5 ? volume.zero(range)
                : volume.flush())
        .ignore();
  }
}

void Workload::serve(Connection& connection) {
  Simulation& simulation = rig_.simulation();
  while (requests_left_ > 0 && !rig_.dead()) {
    --requests_left_;
    ++requests_made_;
    Status status = perform(draw_action(), connection);
    if (rig_.volume(connection.volume).is_thin()) status = unless(ENOSPC, status);
    simulation.note_progress();
    if (!status && !rig_.dead()) excuse(status.error());
    if (random_.one_in(4)) simulation.sleep(random_.below(Duration(1ms)));
  }
}

bool Workload::may_time_out() const {
  return plan_.has(Faults::kSilence) && rig_.has_backing_lapsed(Lapse::kDelay);
}

// Nothing may fail until a device has.
void Workload::excuse(const Error& failure) {
  if (failure.code == kNoAnswer && may_time_out()) return rig_.excuse(Excuse::kTimeout);
  if (may_time_out() || rig_.has_cache_lapsed() || rig_.has_backing_lapsed(Lapse::kError) ||
      rig_.setbacks(0) + rig_.setbacks(1) != 0)
    return rig_.excuse(Excuse::kFailedRequest);
  rig_.simulation().fail("broken promise: a request failed on sound devices: " + failure.message);
}

// Holds a failure to promise 4, as far as that can be done without the index. Audits have it.
Status Workload::read(Connection& connection, ByteRange range) {
  CheckedVolume& volume = rig_.volume(connection.volume);
  Model& model = rig_.model(connection.volume);
  const Model::Watch watch(model);
  const Rig::BadReads before = rig_.bad_reads();
  const uint64_t setbacks = rig_.setbacks(connection.volume);
  Status status = volume.read(connection.client, range);
  const Rig::BadReads after = rig_.bad_reads();
  if (status || rig_.dead() || after.of_backings != before.of_backings) return status;

  if (status.error().code == kNoAnswer && may_time_out()) return status;
  // All who wait for a new connection share the fate of one attempt to make and verify it.
  const bool lacks_connection =
      status.error().code == kUnreachable || status.error().code == ESTALE;
  if (lacks_connection && rig_.setbacks(connection.volume) != setbacks) return status;
  // A failed flush of the backing turns clean data dirty.
  const bool may_be_dirty =
      volume.is_thin() || rig_.has_failed_backing_flush() ||
      model.may_be_dirty(
          watch, volume.cells().covering(range.widen_to(kSectorSize).intersect(volume.whole())));
  const bool lacks_index =
      after.of_index != before.of_index && status.failed_with(Reason::kUnreadableIndex);
  const bool met_fault = after.of_caches != before.of_caches || rig_.has_risked_large_write();
  const char* wrong = !met_fault                      ? "that met no fault"
                      : !may_be_dirty && !lacks_index ? "of clean data"
                      : status.error().code != EIO    ? "with another error than EIO"
                                                      : nullptr;
  if (wrong != nullptr) {
    rig_.simulation().fail(std::string("broken promise: a read ") + wrong +
                           " failed: " + status.error().message);
  }
  rig_.excuse(lacks_index ? Excuse::kUnreadableIndex : Excuse::kUnreadableDirtyData);
  return status;
}

Action Workload::draw_action() {
  const auto& weights = plan_.weights.items;
  uint64_t draw = random_.below(std::accumulate(weights.begin(), weights.end(), uint64_t{0}));
  size_t action = 0;
  while (draw >= weights[action]) draw -= weights[action++];
  return static_cast<Action>(action);
}

ByteRange Workload::draw_range(Connection& connection) {
  const ByteCount size = rig_.volume(connection.volume).whole().end;
  if (random_.one_in(kHotSpotMovesOdds)) hot_offset_ = random_.below(size);

  ByteCount offset = random_.below(size);
  if (random_.one_in(plan_.hot_odds)) offset = hot_offset_ + random_.below(kHotSpan);
  if (random_.one_in(6)) offset = connection.next_offset;
  if (random_.one_in(50)) offset = random_.pick({0_B, size - 1_B});
  ByteCount longest = plan_.usual_length;
  if (random_.one_in(10)) longest = 64_B;
  if (random_.one_in(30)) longest = random_.pick({64_KiB, 64_KiB, 64_KiB, 256_KiB, size});

  ByteRange range = ByteRange::at(offset % size, random_.below(longest) + 1_B);
  range = range.widen_to(random_.pick({1_B, kSectorSize, 4_KiB})).intersect({0_B, size});
  connection.next_offset = range.end;
  return range;
}

Status Workload::perform(Action action, Connection& connection) {
  CheckedVolume& volume = rig_.volume(connection.volume);
  const ByteRange range = draw_range(connection);
  const bool fua = random_.one_in(plan_.fua_odds);
  switch (action) {
    case Action::kRead:
      return read(connection, range);
    case Action::kWrite:
      return volume.write(connection.client, range, fua);
    case Action::kZero: {
      const ZeroFlags flags{.may_trim = random_.one_in(2), .fast = random_.one_in(4)};
      return unless(flags.fast ? ENOTSUP : 0, volume.zero(range, flags, fua));
    }
    case Action::kTrim:
      return volume.unchecked().can_trim() ? volume.trim(range, fua) : Status();
    case Action::kFlush: {
      // The volume has judged such a report, and this life may have had no fault of its own.
      const Status flushed = volume.flush();
      return rig_.may_inherit_loss() && flushed.failed_with(Reason::kWritesLost) ? Status()
                                                                                 : flushed;
    }
    case Action::kBlockStatus:
      return volume.block_status(range);
    case Action::kPrefetch:
      return volume.unchecked().warmer().prefetch(range);
    case Action::kDrain:
      return volume.drain();
    case Action::kPin:
      // A detached volume has no pins.
      return unless(EINVAL, unless(ENOSPC, volume.unchecked().warmer().pin(range)));
    case Action::kUnpin:
      return unless(EINVAL,
                    volume.unchecked().warmer().unpin(random_.one_in(2) ? volume.whole() : range));
    case Action::kInvalidate:
      return volume.unchecked().warmer().invalidate(range);
    case Action::kDetach:
      return detach_for_a_while(volume);
    case Action::kCollectGarbage:
      return unless(ENOSPC, rig_.cache().collect_garbage());  // While a mirror is rebuilt.
    case Action::kReconfigure:
      return reconfigure();
    case Action::kResize:
      return resize();
    case Action::kChangeMirror:
      return change_mirror();
    case Action::kSnapshot:
      return snapshot_for_a_while(connection);
    case Action::kGrow:
      return rig_.grow(4_KiB * random_.pick<uint64_t>({1, 3, 16, 25, 300}));
    case Action::kIdle:
    case Action::kCount:
      rig_.simulation().sleep(random_.below(random_.pick<Duration>({20ms, 300ms, 3s})));
  }
  return {};
}

Status Workload::detach_for_a_while(CheckedVolume& volume) {
  if (volume.is_thin()) return {};
  rig_.simulation().trace("detach");
  TRY(volume.detach());
  rig_.simulation().sleep(random_.below(Duration(20ms)));
  rig_.simulation().trace("rejoin");
  return volume.unchecked().detachment().rejoin();
}

Status Workload::snapshot_for_a_while(Connection& connection) {
  CheckedSnapshot snapshot(rig_, connection.volume, plan_.has_sound_devices());
  TRY(snapshot.take(std::to_string(++snapshots_)));
  Status status;
  const ByteRange again = draw_range(connection);
  for (uint64_t left = random_.below(12); left > 0 && status; --left) {
    const uint64_t kind = random_.below(8);
    status = kind < 3   ? snapshot.read(again)
             : kind < 6 ? snapshot.read(draw_range(connection))
             : kind < 7 ? snapshot.block_status(draw_range(connection))
                        : rig_.volume(connection.volume).write(connection.client, again, false);
    if (random_.one_in(2))
      rig_.simulation().sleep(random_.below(random_.pick<Duration>({1ms, 30ms})));
  }
  if (status) status = snapshot.read(rig_.volume(connection.volume).whole());
  snapshot_reads_ += snapshot.reads_of_old_data();
  return snapshot.lacks_room() ? Status() : status;
}

Status Workload::resize() {
  const ByteCount cut_off = plan_.hardware.geometry.bucket_size * random_.below(20);
  rig_.simulation().trace("resize");
  const Status status = rig_.cache().resize(plan_.hardware.caches.front().size - cut_off);
  // Too small for any cache, or for what this one holds.
  return unless(EINVAL, unless(ENOSPC, status));
}

Status Workload::change_mirror() {
  if (rig_.devices().size() == 1 || std::exchange(changing_mirror_, true)) return {};
  const size_t index = random_.below(kMaxDevices);
  Device& device = *rig_.devices()[index];
  const std::vector<DeviceReport> members = rig_.cache().report().devices;
  const auto is_active = [](const DeviceReport& member) {
    return member.state == DeviceState::kActive;
  };
  const auto first = std::ranges::find_if(members, is_active);
  Status status;
  if (std::ranges::count_if(members, is_active) == kMaxDevices) {
    rig_.simulation().trace("remove " + device.name());
    status = rig_.cache().remove_mirror(index);
  } else if (first != members.end() && first->path != device.name()) {
    rig_.simulation().trace("add " + device.name());
    status = unless(ENOSPC, rig_.cache().add_mirror(device));
  }
  changing_mirror_ = false;
  return unless(EBUSY, status);
}

Status Workload::reconfigure() {
  if (std::exchange(reconfiguring_, true)) return {};
  Settings settings = draw_settings(random_, plan_.mode);
  const bool without_journal = random_.one_in(4);
  if (without_journal) settings.durability = Durability::kNone;
  rig_.simulation().trace("reconfigure: mode " +
                          std::to_string(static_cast<int>(settings.mode.get())) + ", durability " +
                          std::to_string(static_cast<int>(settings.durability.get())));
  const Status status = rig_.reconfigure(settings);
  reconfiguring_ = false;
  // That is refused in writeback mode, and while there is dirty data.
  return without_journal ? Status() : status;
}

}  // namespace bcache::sim
