// Replacing this server with the nbdkit and the filter that are installed now.
//
// The process stops as usual, but for the drain, and then runs nbdkit anew in its own place. So
// whoever supervises it sees nothing. The listening sockets stay open, and are passed on as systemd
// would pass them, so a client that reconnects meanwhile waits in their backlog.
//
// Nothing can be undone after that. So first the same command gets a *trial*, in another process,
// which ends once the filter has checked all that needs no lock.
#pragma once

#include "engine/base/progress.h"
#include "engine/io/file.h"
#include "engine/set/volume_catalog.h"
#include "filter/process/command_line.h"

namespace bcache {

// What a server hands on beside its command line. Later releases read it too.
struct Inheritance {
  std::map<std::string, bool> exports;  // As ExportTable::in_service.
  VolumeCatalog::Choices choices;
  bool expects_drain = false;
};

// What is known of this process from its start. Made when the filter is loaded.
class Lineage {
 public:
  Lineage();

  bool is_trial() const { return is_trial_; }
  bool is_successor() const { return is_successor_; }
  const Inheritance& inheritance() const { return inheritance_; }
  // As for watch_exit_status.
  FileDescriptor take_exit_file() { return std::move(exit_file_); }
  // Whether nbdkit has forked since, or changed its user.
  bool has_forked() const { return pid_ != getpid(); }
  bool has_changed_user() const { return user_ != geteuid(); }

  // `parameters` replace nbdkit's own; its options stay, but for those that say where to listen.
  // Fails with what the trial has printed.
  Status try_successor(const std::vector<std::string>& parameters, const Progress& progress) const;
  // Returns only if it fails.
  Error run_successor(const std::vector<std::string>& parameters, const Inheritance& inheritance,
                      std::vector<FileDescriptor> listeners, const FileDescriptor& exit_file) const;

 private:
  std::vector<std::string> command(const std::vector<std::string>& parameters, bool is_trial) const;

  const pid_t pid_ = getpid();
  const uid_t user_ = geteuid();
  const std::string directory_ = absolute_path(".");
  std::vector<std::string> environment_;
  bool is_trial_ = false;
  bool is_successor_ = false;
  Inheritance inheritance_;
  FileDescriptor exit_file_;
};

}  // namespace bcache
