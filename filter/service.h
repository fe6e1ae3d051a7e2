// The cache as one nbdkit serves it, from before the fork until the exit.
#pragma once

#include "engine/control/server.h"
#include "engine/io/file_note_store.h"
#include "engine/set/provision.h"
#include "filter/export_set.h"
#include "filter/log.h"

namespace bcache {

class Service final : public ControlHost {
 public:
  // `parameters` must outlive it.
  Service(const Parameters& parameters, int thread_model);

  // Before the fork, where a refusal still reaches the user: opens and locks the cache, and makes
  // every check that needs no plugin. Starts no thread.
  Status open();
  // After the fork.
  void start(nbdkit_backend* backend);
  // When all clients have gone: applies on-exit, and says what is left dirty.
  void stop();

  Plugin& plugin() { return plugin_; }
  ExportSet& exports() { return *exports_; }
  // Adds the thin volumes to the plugin's exports.
  Status list_thin_volumes(nbdkit_exports* exports);
  uint64_t new_client_id() { return ++clients_; }

  Result<std::shared_ptr<Volume>> volume(const std::string& name, Use use) override {
    return exports_->volume(name, use);
  }
  OpenCache& cache() override { return cache_; }
  Status check_apart_from_backing(const std::string& path) override {
    return identifier_.check_apart_from_backings(path);
  }
  void shut_down() override { nbdkit_shutdown(); }

 private:
  void open_state_directory();
  void warn_of_filter_order();
  Result<AttachRequest> look_at_backing();
  Status open_cache();
  void report_dirty_data();

  const Parameters& parameters_;
  const Identifier identifier_;
  SystemRuntime runtime_{log_message};
  FileNoteStore notes_;
  Occupancy occupancy_;
  Plugin plugin_;
  OpenCache cache_;
  std::unique_ptr<ExportSet> exports_;
  std::unique_ptr<ControlServer> control_;
  std::atomic<uint64_t> clients_ = 0;
};

}  // namespace bcache
