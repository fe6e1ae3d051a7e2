// The layer below this filter, and the rules for calling it.
//
// nbdkit upholds a plugin's thread model with locks around clients' requests, which the cache's
// own threads never take. So every call that goes down, whoever makes it, takes a Turn here.
#pragma once

#include <nbdkit-filter.h>

#include "engine/base/gate.h"
#include "engine/base/runtime.h"
#include "engine/base/sync.h"
#include "filter/plugin_profile.h"
#include "filter/waiting_line.h"

namespace bcache {

// Thread-safe.
class Plugin {
 public:
  // Work that may hang with the backing, so that a stop knows what it waits for.
  class Call {
   public:
    explicit Call(Plugin& plugin);
    Call(const Call&) = delete;
    Call& operator=(const Call&) = delete;
    ~Call();

    // It sends data, which may arrive even after this process has gone.
    void note_write();
    // It has got something done that a stop waits for: anything but a read.
    void note_progress() { made_progress_ = true; }

   private:
    Plugin& plugin_;
    std::list<TimePoint>::iterator entry_;
    bool writes_ = false;
    bool made_progress_ = false;
  };

  // The right to call the plugin. It is waited for only if that takes one call at a time in all.
  class Turn {
   public:
    Turn(Plugin& plugin, Urgency urgency, TimePoint deadline = kNever);
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn();

    // False only if the deadline has passed.
    bool has_come() const { return has_come_; }
    void note_write() { call_.note_write(); }
    void note_progress() { call_.note_progress(); }

   private:
    Plugin& plugin_;
    Call call_;
    bool has_come_ = true;
  };

  Plugin(Runtime& runtime, const PluginProfile& profile, int thread_model)
      : runtime_(runtime), profile_(profile), thread_model_(thread_model) {}

  // nbdkit tells it only after the fork, which is before any context is opened.
  void set_backend(nbdkit_backend* backend) { backend_ = backend; }
  // Needs a Turn. Null on failure, which the plugin has logged.
  nbdkit_next* open_context(bool read_only, const std::string& name, bool shared);

  struct Activity {
    TimePoint oldest_call;  // When it began; kNever if none is under way.
    TimePoint last_progress;
    bool is_writing;
  };
  Activity activity();

  // Held to open a shared context: the strings that those intern go on a list that has no lock.
  std::shared_ptr<Gate> shared_opening();
  // Lets later openings pass one that hangs. It waits for its peer, and so interns nothing now.
  void pass_hung_opening();

  Runtime& runtime() const { return runtime_; }
  const PluginProfile& profile() const { return profile_; }
  bool one_context_in_all() const {
    return thread_model_ == NBDKIT_THREAD_MODEL_SERIALIZE_CONNECTIONS;
  }
  bool one_call_in_all() const {
    return thread_model_ <= NBDKIT_THREAD_MODEL_SERIALIZE_ALL_REQUESTS;
  }
  bool one_call_per_context() const {
    return thread_model_ == NBDKIT_THREAD_MODEL_SERIALIZE_REQUESTS;
  }

 private:
  Runtime& runtime_;
  const PluginProfile& profile_;
  const int thread_model_;
  nbdkit_backend* backend_ = nullptr;

  Mutex mutex_;
  std::shared_ptr<Gate> shared_opening_ = std::make_shared<Gate>();
  Condition turn_ended_;
  WaitingLine line_;
  bool busy_ = false;
  std::list<TimePoint> calls_;  // When each that is under way or waiting began, oldest first.
  TimePoint last_progress_;
  std::atomic<size_t> writes_ = 0;  // Under way.
};

}  // namespace bcache
