#include "filter/plugin.h"

namespace bcache {

Plugin::Call::Call(Plugin& plugin) : plugin_(plugin) {
  const Lock lock(plugin_.mutex_);
  entry_ = plugin_.calls_.insert(plugin_.calls_.end(), plugin_.runtime_.now());
}

void Plugin::Call::note_write() {
  if (!std::exchange(writes_, true)) ++plugin_.writes_;
}

Plugin::Call::~Call() {
  if (writes_) --plugin_.writes_;
  const Lock lock(plugin_.mutex_);
  plugin_.calls_.erase(entry_);
  if (made_progress_) plugin_.last_progress_ = plugin_.runtime_.now();
}

Plugin::Turn::Turn(Plugin& plugin, Urgency urgency, TimePoint deadline)
    : plugin_(plugin), call_(plugin) {
  if (!plugin_.one_call_in_all()) return;
  Lock lock(plugin_.mutex_);
  const WaitingLine::Place place(plugin_.line_, urgency);
  while (plugin_.busy_ || !place.is_first()) {
    has_come_ = plugin_.runtime_.now() < deadline;
    if (!has_come_) {
      plugin_.turn_ended_.notify_all();  // Another may be first now.
      return;
    }
    plugin_.turn_ended_.wait(lock, deadline);
  }
  plugin_.busy_ = true;
}

Plugin::Turn::~Turn() {
  if (!plugin_.one_call_in_all() || !has_come_) return;
  const Lock lock(plugin_.mutex_);
  plugin_.busy_ = false;
  plugin_.turn_ended_.notify_all();
}

std::shared_ptr<Gate> Plugin::shared_opening() {
  const Lock lock(mutex_);
  return shared_opening_;
}

void Plugin::pass_hung_opening() {
  const Lock lock(mutex_);
  shared_opening_ = std::make_shared<Gate>();
}

Plugin::Activity Plugin::activity() {
  const Lock lock(mutex_);
  return {calls_.empty() ? kNever : calls_.front(), last_progress_, writes_ != 0};
}

nbdkit_next* Plugin::open_context(bool read_only, const std::string& name, bool shared) {
  return nbdkit_next_context_open(backend_, read_only ? 1 : 0, name.c_str(), shared ? 1 : 0);
}

}  // namespace bcache
