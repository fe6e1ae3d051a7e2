#include <map>

#include "filter/export_set.h"

namespace bcache {
namespace {

class ThinExports final : public ExportSet {
 public:
  ThinExports(const Site& site, std::unique_ptr<ExportSet> others)
      : site_(site), others_(std::move(others)) {}

  void start() override { others_->start(); }

  Status connect(Connection& connection, const std::string& name, bool read_only) override {
    if (!site_.cache.thin_volumes().contains(name)) {
      TRY(refuse_removed(name));
      return others_->connect(connection, name, read_only);
    }
    Result<std::shared_ptr<Volume>> volume = hold(name);
    TRY(volume);
    connection.name = name;
    connection.volume = std::move(*volume);
    connection.abilities.write = !read_only;
    connection.thin = true;
    return {};
  }

  void disconnect(Connection& connection) override {
    if (!connection.thin) return others_->disconnect(connection);
    connection.volume.reset();
  }

  Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) override {
    return site_.cache.thin_volumes().contains(name) ? hold(name) : others_->volume(name, use);
  }

  std::optional<Duration> outage_before_attach() override {
    return others_->outage_before_attach();
  }

  void apply_on_exit() override { others_->apply_on_exit(); }
  // A thin volume that is still held is closed when the cache stops.
  void release_all() override { others_->release_all(); }
  bool close_plugin() override { return others_->close_plugin(); }

 private:
  // Where every name leads to the backing, the client of a removed volume must not end up there.
  Status refuse_removed(const std::string& name) {
    const Lock lock(mutex_);
    if (site_.parameters.configuration.exports != Exports::kSingle || !holders_.contains(name)) {
      return {};
    }
    return Error{ENOENT, backing_title(name) + " was a thin volume, and has been removed"};
  }

  // The volume is open while anyone holds it, and can be resized or removed in between.
  Result<std::shared_ptr<Volume>> hold(const std::string& name) {
    const Lock lock(mutex_);
    const Result<std::shared_ptr<Volume>> volume = site_.cache.thin_volumes().open(name);
    TRY(volume);
    ++holders_[name];
    return std::shared_ptr<Volume>(volume->get(), [this, name](Volume* /*held*/) { let_go(name); });
  }

  void let_go(const std::string& name) {
    const Lock lock(mutex_);
    if (--holders_[name] == 0) release_volume(site_, name);
  }

  const Site site_;
  const std::unique_ptr<ExportSet> others_;
  Mutex mutex_;
  std::map<std::string, unsigned> holders_;  // Of each volume that has been served.
};

}  // namespace

std::unique_ptr<ExportSet> ExportSet::with_thin_volumes(const Site& site,
                                                        std::unique_ptr<ExportSet> others) {
  return std::make_unique<ThinExports>(site, std::move(others));
}

}  // namespace bcache
