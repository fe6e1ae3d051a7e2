// What a server does for each control request. Knows nothing of sockets.
#pragma once

#include "engine/base/progress.h"
#include "engine/base/runtime.h"
#include "engine/base/sync.h"
#include "engine/control/host.h"
#include "engine/control/protocol.h"
#include "engine/control/readings.h"
#include "engine/control/settings_table.h"

namespace bcache {

class CacheSet;

// Thread-safe.
class Commands {
 public:
  Commands(Runtime& runtime, CacheSet& cache, ControlHost& host, Configuration configuration);

  // The command's output. `progress` must not be empty; `stop` runs until it returns false.
  Result<std::string> run(const ControlRequest& request, const Progress& progress);

  // To be called every second or so.
  void keep_history();

 private:
  Result<std::string> look(const ControlRequest& request);
  Configuration configuration_now(const CacheReport& report) const;
  Status set(const ControlRequest& request);
  Status set_for_volume(const ControlRequest& request);
  void clear_statistics();

  Status drain(const ControlRequest& request, const Progress& progress);
  Status drain_all(const CacheReport& report, const Progress& progress);
  bool needs_drain(const VolumeReport& state, bool stopped_cleanly) const;
  Result<std::string> volume_name(const ControlRequest& request);
  Result<std::shared_ptr<Volume>> backed_volume(const std::string& name, ControlHost::Use use);
  Result<std::shared_ptr<Volume>> volume_to_load(const std::string& name);
  Result<std::string> profile(const ControlRequest& request);
  Status load_profile(const ControlRequest& request, const Progress& progress);
  Status act_on_range(const ControlRequest& request, const Progress& progress);
  Status detach(const ControlRequest& request, const Progress& progress);
  Status attach(const ControlRequest& request);
  Status change_devices(const ControlRequest& request, const Progress& progress);
  Result<std::string> stop(const Progress& progress);
  Status restart(const ControlRequest& request, const Progress& progress);
  Status hand_over(const ControlRequest& request, const Progress& progress);

  Runtime& runtime_;
  CacheSet& cache_;
  ControlHost& host_;
  const Configuration at_start_;
  const TimePoint started_;

  // Makes each `set` one step. It may be held over I/O, so `status` does not take it.
  Mutex settings_mutex_;
  std::mutex devices_mutex_;
  Mutex history_mutex_;
  CounterHistory history_;
};

}  // namespace bcache
