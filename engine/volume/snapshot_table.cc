#include "engine/volume/snapshot_table.h"

#include <fmt/core.h>

#include "engine/base/text.h"
#include "engine/volume/volume.h"

namespace bcache {
namespace {

// Each costs a volume's writes as much as the first.
constexpr size_t kMostPerVolume = 16;
constexpr size_t kLongestSnapshotName = 128;
constexpr const char* kRemoved = "it was removed";

Error no_snapshot(const std::string& exported_as) {
  return {ENOENT, fmt::format("there is no snapshot {}; none outlasts its server or a restart",
                              printable_name(exported_as))};
}

}  // namespace

std::string SnapshotTable::export_name(const std::string& name,
                                       const std::optional<std::string>& volume) {
  return "@" + name + (volume ? "/" + *volume : "");
}

Status SnapshotTable::create(std::shared_ptr<Volume> volume, const std::string& name,
                             const std::string& exported_as) {
  if (name.empty() || name.size() > kLongestSnapshotName || name.find('/') != std::string::npos) {
    return Error{EINVAL, fmt::format("a snapshot's name has 1 to {} bytes, and no slash",
                                     kLongestSnapshotName)};
  }
  const std::lock_guard turn(changing_);
  if (const Lock lock(mutex_); entries_.contains(exported_as)) {
    return Error{EEXIST, fmt::format("the snapshot {} exists already: remove it, or choose another "
                                     "name",
                                     printable_name(exported_as))};
  }
  if (of(volume->id()).size() >= kMostPerVolume)
    return Error{EMFILE,
                 fmt::format("a disk has at most {} snapshots: remove one", kMostPerVolume)};
  if (store_.devices.failed()) return store_.devices.failure().during("the cache is retired");
  Result<Snapshot::Source> source = volume->as_snapshot_source();
  TRY(source);
  const Result<VolumeId> layer = store_.volumes.begin_snapshot(Lock(store_.env.metadata));
  TRY(layer);
  const auto on_giving_up = [this, exported_as](const std::string& why) {
    if (why == kRemoved) return;
    store_.env.runtime.log(Severity::kNotice, fmt::format("giving up the snapshot {}: {}",
                                                          printable_name(exported_as), why));
    eraser_.wake();
  };
  const auto snapshot =
      std::make_shared<Snapshot>(store_, std::move(*source), *layer, on_giving_up);
  eraser_.start();
  Lock lock(mutex_);
  kept_.push_back(snapshot);
  has_any_ = true;
  lock.unlock();
  snapshot->begin();
  const SnapshotReport report{name, exported_as, snapshot->size(), store_.env.runtime.wall_time()};
  lock.lock();
  entries_[exported_as] = {std::move(volume), snapshot, report};
  return {};
}

Result<SnapshotTable::Handle> SnapshotTable::open(const std::string& exported_as) {
  Lock lock(mutex_);
  if (!entries_.contains(exported_as)) return no_snapshot(exported_as);
  const Entry entry = entries_[exported_as];
  lock.unlock();
  TRY(entry.snapshot->check());
  return Handle{entry.volume, entry.snapshot};
}

Status SnapshotTable::remove(const std::string& exported_as, const Snapshot* only) {
  Lock lock(mutex_);
  const auto found = entries_.find(exported_as);
  if (found == entries_.end() || (only != nullptr && found->second.snapshot.get() != only))
    return no_snapshot(exported_as);
  const auto entry = entries_.extract(found);
  lock.unlock();
  entry.mapped().snapshot->give_up(kRemoved);
  tidy();
  return {};
}

void SnapshotTable::remove_all() {
  // Another thread may be removing one too.
  for (const SnapshotReport& each : report()) remove(each.exported_as).ignore();
  eraser_.stop();
}

void SnapshotTable::let_go(VolumeId volume, const std::string& why) {
  const std::lock_guard turn(changing_);
  for (const auto& each : of(volume)) each->give_up(why);
  std::vector<std::shared_ptr<Volume>> held;  // Destroyed outside the lock.
  const Lock lock(mutex_);
  for (auto& [exported_as, entry] : entries_) {
    if (entry.snapshot->volume() == volume) held.push_back(std::move(entry.volume));
  }
}

void SnapshotTable::forget_all() {
  eraser_.stop();
  kept_.clear();
  entries_.clear();
}

std::vector<SnapshotReport> SnapshotTable::report() {
  Lock lock(mutex_);
  const std::map<std::string, Entry> entries = entries_;
  lock.unlock();
  std::vector<SnapshotReport> reports;
  for (const auto& [exported_as, entry] : entries) {
    SnapshotReport& report = reports.emplace_back(entry.report);
    const Status whole = entry.snapshot->check();
    report.problem = whole ? "" : whole.error().message;
    report.used = entry.snapshot->used();
  }
  return reports;
}

std::vector<std::shared_ptr<Snapshot>> SnapshotTable::of(std::optional<VolumeId> volume) {
  if (!has_any_) return {};
  const Lock lock(mutex_);
  std::vector<std::shared_ptr<Snapshot>> found;
  for (const std::shared_ptr<Snapshot>& each : kept_) {
    if (!volume || each->volume() == *volume) found.push_back(each);
  }
  return found;
}

void SnapshotTable::before_write(SectorRange range, bool goes_to_backing) {
  for (const auto& each : of(VolumeId::at(range.begin))) each->before_write(range, goes_to_backing);
}

Status SnapshotTable::before_backing_change(SectorRange range, Urgency urgency) {
  for (const auto& each : of(VolumeId::at(range.begin)))
    TRY(each->before_backing_change(range, urgency));
  return {};
}

bool SnapshotTable::make_room() {
  const std::vector<std::shared_ptr<Snapshot>> all = of({});
  if (all.empty() || store_.allocator.room_to_hold(Lock(store_.env.metadata)) > 0) return false;
  for (const auto& each : all) each->give_up("a client's write needed its room in the cache");
  tidy();
  return true;
}

// Keys that cannot be erased are left to the next start.
Duration SnapshotTable::tidy() {
  for (const std::shared_ptr<Snapshot>& each : of({})) {
    if (!each->is_given_up()) continue;
    each->erase().ignore();
    const Lock lock(mutex_);
    freed_ += std::erase(kept_, each);
    has_any_ = !kept_.empty();
  }
  return kUntilWoken;
}

}  // namespace bcache
