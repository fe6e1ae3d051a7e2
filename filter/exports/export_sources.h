// Which export a client's name leads to, and what this host tells the engine of its backing.
#pragma once

#include "filter/exports/thin_names.h"
#include "filter/identity/identifier.h"
#include "filter/plugin/plugin_context.h"

namespace bcache {

// Thread-safe.
class ExportSources {
 public:
  ExportSources(CacheSet& cache, NoteStore& notes, const Parameters& parameters,
                const Identifier& identifier, LockFile& lock_file, bool is_read_only);

  // After the fork, and before the rest. `backend` is the layer below, and `resumed` as
  // ExportTable::in_service gave it before a restart.
  void start(nbdkit_backend* backend, const std::map<std::string, bool>& resumed);

  BackingHealth health_of_single() {
    return single_ != nullptr ? single_->health() : BackingHealth();
  }
  Result<ExportTable::Handle> open_for_client(const std::string& name);
  // As ControlHost::volume.
  Result<ExportTable::Handle> open_for_command(const std::string& name);
  // Where the plugin gives an export to one client at a time, it is this one's while it holds the
  // result. The plugin sees only the cache, and so cannot keep them apart itself.
  Result<std::shared_ptr<void>> take_exclusive_use(const std::string& name);

 private:
  struct Disk;

  ExportSource source_for(const std::string& name);
  Result<AttachRequest> describe(const std::string& name, const std::shared_ptr<Disk>& disk);
  Status accept_as_distinct(const std::string& name, uint64_t medium,
                            const std::shared_ptr<Disk>& disk);

  CacheSet& cache_;
  const Parameters& parameters_;
  const Identifier& identifier_;
  LockFile& lock_file_;
  const bool is_read_only_;
  const bool is_single_;
  ThinNames thin_names_;
  nbdkit_backend* backend_ = nullptr;
  Export* single_ = nullptr;

  Mutex mutex_;
  std::map<std::string, std::weak_ptr<Disk>> accepted_;  // As disks of their own.
  std::set<std::string> in_exclusive_use_;
  Condition use_ended_;
};

}  // namespace bcache
