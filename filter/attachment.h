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
  bool is_read_only = false;  // nbdkit -r
};

// Not thread-safe, though its pool and its volume are.
class Attachment {
 public:
  // Its destructor waits for any call to the plugin that has been given up on.
  Attachment(const Site& site, std::string name);

  ContextPool& pool() { return backing_->pool(); }
  // Null unless attached.
  const std::shared_ptr<Volume>& volume() const { return volume_; }

  // These two are as ContextPool's, and give up on a backing that does not answer.
  Status open_shared(bool read_only);
  std::optional<ByteCount> look_at_size();

  // These two need the pool to have a context. The first fails unless the backing can be read, and
  // is no error page in the place of a volume that the cache knows. `needs_stamp` is as in
  // AttachRequest.
  Status probe();
  Status attach(bool needs_stamp = false);
  // Whether one of the above failed for want of an answer, and not for what the answer was.
  bool is_out_of_reach(const Error& error);
  // Follows a backing that now has `size`, which is larger, if it is still the same disk.
  Status grow(ByteCount size);
  // False if another file has taken the backing's name.
  bool has_same_medium() const;
  // As GuardedBacking's. Thread-safe.
  void set_impatient(bool is_impatient) { guard_->set_impatient(is_impatient); }
  // Whether a write of its could still arrive.
  bool has_been_attached() const { return has_been_attached_; }
  bool has_abandoned_calls() const { return guard_->has_abandoned_calls(); }

  // Lets writeback run, unless the pool's contexts take no writes or another server is in the way.
  // Returns whether it has.
  bool allow_writes();
  // Whether a control command may have something to write to the backing: dirty data, or a mark.
  bool wants_writes(ControlHost::Use use) const;
  // Writing a journaled backing takes it from its owner, which under -r no command may.
  Status check_may_claim() const;
  // Refuses a command that cannot do without writes, if the pool takes none.
  Status check_usable(ControlHost::Use use);

  // Drains, if that is the setting and writes were allowed. Failures are logged. Thread-safe while
  // it is attached.
  void apply_on_exit(const Progress& progress = {}) const;
  // No request may be under way.
  void release();
  // Closes its contexts, unless a call that was given up on is still under way.
  bool close();

 private:
  StampSource guarded(StampSource stamps) const;

  const Site site_;
  const std::string name_;
  const std::shared_ptr<PluginBacking> backing_;
  const bool may_hang_;
  const std::shared_ptr<GuardedBacking> guard_;
  uint64_t medium_ = 0;  // As in BackingIdentity.
  std::optional<Occupancy::Seat> seat_;
  std::shared_ptr<Volume> volume_;
  bool has_been_attached_ = false;
  std::atomic<bool> writes_allowed_ = false;
};

// Lets writeback run, unless another server is in the way, which is logged. Returns whether it has.
bool allow_writes_if_alone(const Site& site, Volume& volume, Occupancy::Seat& seat);

// Gives a volume back to the cache. Failures are logged.
void release_volume(const Site& site, const std::string& name);

}  // namespace bcache
