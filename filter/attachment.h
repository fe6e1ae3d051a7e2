// A volume of the cache, joined to the plugin for as long as it is in use.
#pragma once

#include "engine/control/host.h"
#include "engine/set/cache_set.h"
#include "filter/identity/identifier.h"
#include "filter/identity/occupancy.h"
#include "filter/plugin_backing.h"

namespace bcache {

// What every attachment of a server works with.
struct Site {
  CacheSet& cache;
  Plugin& plugin;
  const Identifier& identifier;
  Occupancy& occupancy;
  const Parameters& parameters;
};

// Not thread-safe, though its pool and its volume are.
class Attachment {
 public:
  Attachment(const Site& site, std::string name);

  ContextPool& pool() { return backing_->pool(); }
  // Null unless attached.
  const std::shared_ptr<Volume>& volume() const { return volume_; }

  // The pool must have a context.
  Status attach();
  // Lets writeback run, unless the pool's contexts take no writes or another server is in the way.
  // Returns whether it has.
  bool allow_writes();
  // Whether a control command may have something to write to the backing: dirty data, or a label.
  bool wants_writes(ControlHost::Use use) const;
  // Refuses a command that cannot do without writes, if the pool takes none.
  Status check_usable(ControlHost::Use use);

  // Drains, if that is the setting and writes were allowed. Failures are logged.
  void apply_on_exit(const Progress& progress = {});
  // No request may be under way.
  void release();

 private:
  const Site site_;
  const std::string name_;
  const std::shared_ptr<PluginBacking> backing_;
  std::optional<Occupancy::Seat> seat_;
  std::shared_ptr<Volume> volume_;
  bool writes_allowed_ = false;
};

// Gives a volume back to the cache. Failures are logged.
void release_volume(const Site& site, const std::string& name);

// How messages refer to a volume's disk: "the backing", or by its export name.
std::string backing_title(const std::string& name);

}  // namespace bcache
