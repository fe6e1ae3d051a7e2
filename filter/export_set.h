// How clients' connections find their volumes: bcache-exports=single or per-name, and thin volumes.
#pragma once

#include "filter/connection.h"

namespace bcache {

// Thread-safe.
class ExportSet {
 public:
  // Every export name leads to one volume, which reaches the plugin through shared contexts. It is
  // attached when first needed, read-only if that will do, and stays so until the server stops.
  static std::unique_ptr<ExportSet> single(const Site& site);
  // Each export name is a volume, attached while it has clients and served by their contexts.
  static std::unique_ptr<ExportSet> per_name(const Site& site);
  // Serves each thin volume under its name, without the plugin, and leaves the rest to `others`.
  static std::unique_ptr<ExportSet> with_thin_volumes(const Site& site, NoteStore& notes,
                                                      std::unique_ptr<ExportSet> others);

  virtual ~ExportSet() = default;

  // After the fork, for work that does not wait for a client.
  virtual void start() {}

  // Both are called on the connection's own thread. `connect` fills in the volume, and those of
  // the abilities that depend on the plugin.
  virtual Status connect(Connection& connection, const std::string& name, bool read_only) = 0;
  virtual void disconnect(Connection& connection) = 0;
  // See ControlHost.
  virtual Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) = 0;
  virtual std::optional<Duration> outage_before_attach() { return std::nullopt; }

  // When the server stops, in this order. The first may be called more than once, with clients
  // still connected and control commands running.
  virtual void apply_on_exit() = 0;
  virtual void release_all() = 0;
  // Once the cache has stopped, since a plugin may hang in this. False if it has hung already, and
  // so is left open.
  virtual bool close_plugin() = 0;
};

}  // namespace bcache
