// The exports that are in use, by name.
#pragma once

#include <map>

#include "engine/export/export.h"

namespace bcache {

class ExportTable;

// Keeps an export, and so its volume, open. The last client's applies on-exit as it goes, unless
// the export is pinned.
class ExportHandle {
 public:
  enum class User { kClient, kCommand };

  ExportHandle(ExportTable& table, std::shared_ptr<Export> held, User user);
  ExportHandle(const ExportHandle&) = delete;
  ExportHandle& operator=(const ExportHandle&) = delete;
  ~ExportHandle();

  Export* operator->() const { return export_.get(); }

 private:
  ExportTable& table_;
  std::shared_ptr<Export> export_;
  const User user_;
};

// Thread-safe.
class ExportTable {
 public:
  using Handle = std::shared_ptr<ExportHandle>;
  using SourceMaker = std::function<ExportSource()>;

  explicit ExportTable(CacheSet& cache) : cache_(cache) {}

  // Adds an export that stays until the cache stops.
  Export& pin(const std::string& name, ExportSource source);
  // Adds the export if need be. `make_source` is called under a Mutex.
  Handle open(const std::string& name, ExportHandle::User user, const SourceMaker& make_source);
  // For a command. Null unless it is pinned, or has a client.
  Handle find(const std::string& name);

  // Those that have their backing, and whether each has had a writable client.
  std::map<std::string, bool> in_service();
  // As Export::resume. A client's `handle` is held until the next client has one.
  void resume(const Handle& handle, bool is_writable);

  // When the server stops, in this order. The first may be called more than once, with clients
  // still connected and commands running.
  void drain_at_exit();
  void release_all();
  // Once the cache has stopped, since a backing may hang in this.
  void close_all();
  // Attaches nothing more in the background.
  void stop_all();

 private:
  friend class ExportHandle;

  std::vector<std::shared_ptr<Export>> all();
  void forget_unused();

  CacheSet& cache_;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<Export>> exports_;
  std::map<std::string, Handle> resumed_;
};

}  // namespace bcache
