#include "filter/plugin.h"

namespace bcache {

Plugin::Turn::Turn(Plugin& plugin, Urgency urgency) : plugin_(plugin) {
  if (!plugin_.one_call_in_all()) return;
  Lock lock(plugin_.mutex_);
  const WaitingLine::Place place(plugin_.line_, urgency);
  while (plugin_.busy_ || !place.is_first()) plugin_.turn_ended_.wait(lock);
  plugin_.busy_ = true;
}

Plugin::Turn::~Turn() {
  if (!plugin_.one_call_in_all()) return;
  const Lock lock(plugin_.mutex_);
  plugin_.busy_ = false;
  plugin_.turn_ended_.notify_all();
}

nbdkit_next* Plugin::open_context(bool read_only, const std::string& name, bool shared) {
  return nbdkit_next_context_open(backend_, read_only ? 1 : 0, name.c_str(), shared ? 1 : 0);
}

}  // namespace bcache
