// The cache as one nbdkit serves it, from before the fork until the exit.
#pragma once

#include "engine/control/server.h"
#include "engine/io/file_note_store.h"
#include "engine/set/provision.h"
#include "filter/exports/export_sources.h"
#include "filter/exports/session.h"
#include "filter/process/log.h"
#include "filter/process/shutdown.h"
#include "filter/process/successor.h"

namespace bcache {

class Service final : public ControlHost {
 public:
  // The references must outlive it.
  Service(const Parameters& parameters, Lineage& lineage, NbdSockets& sockets, int thread_model);

  // Before the fork, where a refusal still reaches the user: opens and locks the cache, and makes
  // every check that needs no plugin. Starts no thread.
  Status open();
  // In its place, in a trial: the same checks, as far as they need no lock.
  Status try_out();
  // After the fork.
  void start(nbdkit_backend* backend);
  // When all clients have gone: applies on-exit, and says what is left dirty. Ends the process
  // if the plugin hangs.
  void stop();
  // After that: if this is a restart, has the successor take this process's place.
  void hand_on();

  CallGroup& calls() { return cache_.set->calls(); }
  Status connect(Session& session, const std::string& name, bool read_only);
  void disconnect(Session& session);
  bool takes_clients() const { return !shutdown_ || !shutdown_->has_hung_up(); }
  // Before a request is answered with `error`. If a stop may have caused that, nobody gets it.
  void before_failing(const Error& error);
  // Whether the plugin's own names would be refused, its default one too.
  bool serves_no_name() const {
    return parameters_.configuration.exports == Exports::kSingle &&
           !parameters_.plugin.ignores_export_name();
  }
  // Adds the thin volumes to the plugin's exports.
  Status list_thin_volumes(nbdkit_exports* exports);

  Result<std::shared_ptr<Volume>> volume(const std::string& name, Use use) override;
  BackingHealth health() override { return sources_->health_of_single(); }
  uint64_t clients() override { return clients_; }
  bool is_stopping() override { return shutdown_->has_begun(); }
  bool is_read_only() override { return is_read_only_; }
  ByteCount profile_size() override {
    return parameters_.preload.profile ? parameters_.preload.profile->size() : 0_B;
  }
  OpenCache& cache() override { return cache_; }
  Status check_new_device(const std::string& path) override;
  Status check_mode(Mode mode) override;
  Status expect_stop() override;
  void hang_up() override { shutdown_->hang_up(); }
  void shut_down() override { shutdown_->request(); }
  Status restart(ByteCount size, const Progress& progress) override;
  Status check_snapshots() override;
  std::string uri_of(const std::string& export_name) override {
    return sockets_.uri_of(export_name, has_option("tls", "require") ||
                                            has_option("tls", "required") ||
                                            has_option("tls", "force"));
  }

 private:
  void open_state_directory();
  Result<AttachRequest> look_at_backing();
  Status open_cache();
  Status check_lasts(Mode mode);
  Status check_guarded(Mode mode);
  bool names_a_snapshot(const std::string& name);
  void expect_drain();
  [[noreturn]] void end_process();
  void drain_beside_clients();
  void give_up(Duration hung_for);
  void report_dirty_data();
  void warn_of_late_writes();

  const Parameters& parameters_;
  Lineage& lineage_;
  NbdSockets& sockets_;
  const bool is_read_only_ = has_option("readonly");
  const Identifier identifier_;
  Status stack_refusal_;  // A server that runs in spite of it only drains.
  SystemRuntime runtime_{log_message};
  FileNoteStore notes_;
  LockFile lock_file_;
  const ThreadModel thread_model_;
  OpenCache cache_;
  std::optional<ExportSources> sources_;
  std::atomic<uint64_t> last_client_id_ = 0;
  std::atomic<uint64_t> clients_ = 0;        // Connected now.
  std::atomic<bool> expects_drain_ = false;  // A writable client, a drain or a stop has come.
  std::atomic<bool> has_reported_dirty_data_ = false;
  FileDescriptor exit_file_;
  Gate restarting_;
  // These three are set before the cache expects a restart.
  std::vector<std::string> successors_parameters_;
  Inheritance bequest_;
  std::vector<FileDescriptor> listeners_;
  std::optional<Shutdown> shutdown_;
  std::unique_ptr<ControlServer> control_;
};

}  // namespace bcache
