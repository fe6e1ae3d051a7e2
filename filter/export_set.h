// How clients' connections find their volumes: bcache-exports=single or per-name, and thin volumes.
#pragma once

#include "filter/attachment.h"

namespace bcache {

// What nbdkit calls a handle.
struct Connection {
  std::string name;  // Of the volume.
  std::shared_ptr<Volume> volume;
  std::string description;
  bool writable = false;
  bool thin = false;
  std::atomic<bool> flush_failed = false;  // Its last one.
  const PluginContext* context = nullptr;  // That it has lent to the volume's pool, if any.
  Client client;
};

// Thread-safe.
class ExportSet {
 public:
  // Every export name leads to one volume, which reaches the plugin through shared contexts. It is
  // attached when first needed, read-only if that will do, and stays so until the server stops.
  static std::unique_ptr<ExportSet> single(const Site& site);
  // Each export name is a volume, attached while it has clients and served by their contexts.
  static std::unique_ptr<ExportSet> per_name(const Site& site);
  // Serves each thin volume under its name, without the plugin, and leaves the rest to `others`.
  static std::unique_ptr<ExportSet> with_thin_volumes(const Site& site,
                                                      std::unique_ptr<ExportSet> others);

  virtual ~ExportSet() = default;

  // Both are called on the connection's own thread. `connect` fills in all but the client.
  virtual Status connect(Connection& connection, const std::string& name, bool read_only) = 0;
  virtual void disconnect(Connection& connection) = 0;
  // See ControlHost.
  virtual Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) = 0;

  // When the server stops, in this order. Control commands may run during the first.
  virtual void apply_on_exit() = 0;
  virtual void release_all() = 0;
};

}  // namespace bcache
