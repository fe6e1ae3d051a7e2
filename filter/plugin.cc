#include "filter/plugin.h"

namespace bcache {

Plugin::Turn::Turn(Plugin& plugin, Urgency urgency) : plugin_(plugin) {
  std::list<TimePoint> own{plugin_.runtime_.now()};
  entry_ = own.begin();
  Lock lock(plugin_.mutex_);
  std::optional<WaitingLine::Place> place;
  if (plugin_.one_call_in_all()) place.emplace(plugin_.line_, urgency);
  plugin_.calls_.splice(plugin_.calls_.end(), own);
  if (!place) return;
  while (plugin_.busy_ || !place->is_first()) plugin_.turn_ended_.wait(lock);
  plugin_.busy_ = true;
}

Plugin::Turn::~Turn() {
  const Lock lock(plugin_.mutex_);
  plugin_.calls_.erase(entry_);
  if (made_progress_) plugin_.last_progress_ = plugin_.runtime_.now();
  if (std::exchange(plugin_.busy_, false)) plugin_.turn_ended_.notify_all();
}

Plugin::Activity Plugin::activity() {
  const Lock lock(mutex_);
  return {calls_.empty() ? kNever : calls_.front(), last_progress_};
}

nbdkit_next* Plugin::open_context(bool read_only, const std::string& name, bool shared) {
  return nbdkit_next_context_open(backend_, read_only ? 1 : 0, name.c_str(), shared ? 1 : 0);
}

}  // namespace bcache
