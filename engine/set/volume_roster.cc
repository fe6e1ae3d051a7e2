#include "engine/set/volume_roster.h"

namespace bcache {
namespace {

// A backing that hangs keeps the threads that are writing to it, so there are enough for this many.
constexpr size_t kVolumesAtOnce = 4;

}  // namespace

VolumeRoster::VolumeRoster(Runtime& runtime)
    : writeback_(runtime, "bcache-wb", [this] { return step_writeback(); }),
      fetching_(runtime, "bcache-fetch", [this] { return step_fetching(); }),
      sentries_(runtime, "bcache-sentry", [this] { return step_sentries(); }) {}

void VolumeRoster::add(const std::shared_ptr<Volume>& volume) {
  {
    const Lock lock(mutex_);
    entries_[volume->name()].volume = volume;
    size_ = entries_.size();
  }
  start_writers(*volume, false);
  sentries_.wake();
}

void VolumeRoster::remove(const std::string& name) {
  Lock lock(mutex_);
  const auto entry = entries_.find(name);
  if (entry == entries_.end()) return;
  entry->second.leaving = true;
  while (entry->second.visitors != 0) visit_ended_.wait(lock);
  const std::shared_ptr<Volume> last_reference = std::move(entry->second.volume);
  entries_.erase(entry);
  size_ = entries_.size();
  lock.unlock();
}

std::shared_ptr<Volume> VolumeRoster::find(const std::string& name) const {
  const Lock lock(mutex_);
  const auto entry = entries_.find(name);
  return entry == entries_.end() ? nullptr : entry->second.volume;
}

std::vector<std::shared_ptr<Volume>> VolumeRoster::all() const {
  const Lock lock(mutex_);
  std::vector<std::shared_ptr<Volume>> volumes;
  volumes.reserve(entries_.size());
  for (const auto& [name, entry] : entries_) volumes.push_back(entry.volume);
  return volumes;
}

bool VolumeRoster::is_leaving(const std::string& name) const {
  const Lock lock(mutex_);
  const auto entry = entries_.find(name);
  return entry == entries_.end() || entry->second.leaving;
}

bool VolumeRoster::visit(const std::string& name, const std::function<void(Volume&)>& work) {
  Lock lock(mutex_);
  const auto entry = entries_.find(name);
  if (entry == entries_.end() || entry->second.leaving) return false;
  work_on(lock, entry->second, work);
  return true;
}

void VolumeRoster::work_on(Lock& lock, Entry& entry, const std::function<void(Volume&)>& work) {
  ++entry.visitors;
  {
    const Unlocked unlocked(lock);
    work(*entry.volume);
  }
  if (--entry.visitors == 0 && entry.leaving) visit_ended_.notify_all();
}

Duration VolumeRoster::step_each(const std::function<Duration(Volume&)>& step) {
  Duration rest = kUntilWoken;
  Lock lock(mutex_);
  for (auto& [name, entry] : entries_) {
    if (!entry.leaving)
      work_on(lock, entry, [&](Volume& volume) { rest = std::min(rest, step(volume)); });
  }
  return rest;
}

// Threads are started when there is work for them. A volume's flush takes one beside its writes.
void VolumeRoster::start_writers(Volume& volume, bool has_work) {
  const size_t each = has_work ? volume.upkeep().parallelism() + 1 : 1;
  if (running_) writeback_.start(each * std::min(size_.load(), kVolumesAtOnce));
}

Duration VolumeRoster::step_writeback() {
  return step_each([this](Volume& volume) {
    const Duration rest = volume.upkeep().step();
    if (rest == kAgain) start_writers(volume, true);
    return rest;
  });
}

Duration VolumeRoster::step_fetching() {
  return step_each([](Volume& volume) { return volume.filler().step(); });
}

Duration VolumeRoster::step_sentries() {
  return step_each(
      [](Volume& volume) { return volume.is_thin() ? kUntilWoken : volume.sentry().step(); });
}

bool VolumeRoster::wake_writeback() {
  writeback_.wake();
  return running_;
}

void VolumeRoster::wake_fetching() {
  if (running_) fetching_.start(kMostBackgroundFetches);
  fetching_.wake();
}

void VolumeRoster::start() {
  running_ = true;
  writeback_.start();
  sentries_.start();
}

void VolumeRoster::stop() {
  running_ = false;
  sentries_.stop();
  fetching_.stop();
  writeback_.stop();
}

bool VolumeRoster::step() {
  return std::min({step_writeback(), step_fetching(), step_sentries()}) == kAgain;
}

}  // namespace bcache
