#include "engine/export/export_table.h"

#include "engine/base/parallel.h"
#include "engine/set/cache_set.h"

namespace bcache {

ExportHandle::ExportHandle(ExportTable& table, std::shared_ptr<Export> held, User user)
    : table_(table), export_(std::move(held)), user_(user) {
  ++export_->handles_;
  if (user_ == User::kClient) ++export_->clients_;
}

ExportHandle::~ExportHandle() {
  or_out_of_memory([this] {
    std::exchange(export_, nullptr)->leave(user_ == User::kClient);
    table_.forget_unused();
    return Status();
  }).ignore();  // What is left attached is released at the stop.
}

Export& ExportTable::pin(const std::string& name, ExportSource source) {
  const auto pinned = std::make_shared<Export>(cache_, name, std::move(source), true);
  const Lock lock(mutex_);
  return *(exports_[name] = pinned);
}

ExportTable::Handle ExportTable::open(const std::string& name, ExportHandle::User user,
                                      const SourceMaker& make_source) {
  decltype(resumed_)::node_type stand_in;  // Destroyed outside the lock.
  const Lock lock(mutex_);
  if (user == ExportHandle::User::kClient) stand_in = resumed_.extract(name);
  auto found = exports_.find(name);
  if (found == exports_.end())
    found =
        exports_.emplace(name, std::make_shared<Export>(cache_, name, make_source(), false)).first;
  return std::make_shared<ExportHandle>(*this, found->second, user);
}

ExportTable::Handle ExportTable::find(const std::string& name) {
  const Lock lock(mutex_);
  const auto found = exports_.find(name);
  if (found == exports_.end() || !(found->second->is_pinned_ || found->second->clients_ != 0))
    return nullptr;
  return std::make_shared<ExportHandle>(*this, found->second, ExportHandle::User::kCommand);
}

std::map<std::string, bool> ExportTable::in_service() {
  std::map<std::string, bool> found;
  for (const std::shared_ptr<Export>& each : all()) {
    if (each->is_attached_ && !cache_.thin_volumes().contains(each->name_))
      found[each->name_] = each->had_a_writable_client_;
  }
  return found;
}

void ExportTable::resume(const Handle& handle, bool is_writable) {
  (*handle)->resume(is_writable);
  const Lock lock(mutex_);
  if (!(*handle)->is_pinned_) resumed_[(*handle)->name_] = handle;
}

// One with an abandoned call stays, so that its next client's writes wait for that.
void ExportTable::forget_unused() {
  std::vector<std::shared_ptr<Export>> unused;  // Destroyed outside the lock.
  const Lock lock(mutex_);
  std::erase_if(exports_, [&](const auto& entry) {
    const std::shared_ptr<Export>& each = entry.second;
    const bool is_unused = each.use_count() == 1 && !each->is_pinned_ && !each->is_attached_ &&
                           each->channel_->is_idle();
    if (is_unused) unused.push_back(each);
    return is_unused;
  });
}

std::vector<std::shared_ptr<Export>> ExportTable::all() {
  const Lock lock(mutex_);
  std::vector<std::shared_ptr<Export>> all;
  all.reserve(exports_.size());
  for (const auto& [name, each] : exports_) all.push_back(each);
  return all;
}

void ExportTable::drain_at_exit() {
  std::vector<Task> drains;
  for (const std::shared_ptr<Export>& each : all()) {
    drains.push_back({0_B, [this, name = each->name_](const Progress& /*progress*/) {
                        if (const Handle held = find(name)) (*held)->drain_at_exit();
                        return Status();
                      }});
  }
  run_tasks(cache_.calls().runtime, "bcache-drain", drains, {});
}

void ExportTable::release_all() {
  cache_.snapshots().remove_all();
  Lock lock(mutex_);
  std::map<std::string, Handle> stand_ins = std::exchange(resumed_, {});
  lock.unlock();
  stand_ins.clear();
  for (const std::shared_ptr<Export>& each : all()) {
    each->stop();
    each->release();
  }
}

void ExportTable::close_all() {
  for (const std::shared_ptr<Export>& each : all()) each->channel_->close();
}

void ExportTable::stop_all() {
  for (const std::shared_ptr<Export>& each : all()) each->stop();
}

}  // namespace bcache
