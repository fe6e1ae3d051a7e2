#include "engine/set/volume_roster.h"

#include "engine/base/scope_exit.h"

namespace bcache {

void VolumeRoster::add(const std::shared_ptr<Volume>& volume) {
  {
    const Lock lock(mutex_);
    entries_[volume->name()].volume = volume;
  }
  volume->start_work();
}

void VolumeRoster::remove(const std::string& name) {
  const std::shared_ptr<Volume> volume = find(name);
  if (!volume) return;
  volume->stop_work();
  Lock lock(mutex_);
  const auto entry = entries_.find(name);
  entry->second.leaving = true;
  while (entry->second.visitors != 0) visit_ended_.wait(lock);
  entries_.erase(entry);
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

std::vector<std::string> VolumeRoster::names() const {
  const Lock lock(mutex_);
  std::vector<std::string> names;
  names.reserve(entries_.size());
  for (const auto& [name, entry] : entries_) names.push_back(name);
  return names;
}

bool VolumeRoster::is_leaving(const std::string& name) const {
  const Lock lock(mutex_);
  const auto entry = entries_.find(name);
  return entry == entries_.end() || entry->second.leaving;
}

bool VolumeRoster::visit(const std::string& name, const std::function<void(Volume&)>& work) {
  Lock lock(mutex_);
  const auto found = entries_.find(name);
  if (found == entries_.end() || found->second.leaving) return false;
  Entry& entry = found->second;
  ++entry.visitors;
  const OnLeaving leave([&] {
    if (--entry.visitors == 0 && entry.leaving) visit_ended_.notify_all();
  });
  const Unlocked unlocked(lock);
  work(*entry.volume);
  return true;
}

void VolumeRoster::wake_all() {
  const Lock lock(mutex_);
  for (auto& [name, entry] : entries_) entry.volume->wake();
}

}  // namespace bcache
