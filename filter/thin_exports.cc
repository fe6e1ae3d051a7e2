#include <fmt/core.h>

#include <map>

#include "engine/base/text.h"
#include "filter/export_set.h"
#include "filter/identity/digest.h"

namespace bcache {
namespace {

// Where every name leads to the backing, the client of a thin volume that is gone must not end up
// there. A cache that is lost cannot say which it had, so the host keeps a note of each.
class ThinNames {
 public:
  ThinNames(const Site& site, NoteStore& notes)
      : notes_(notes),
        cache_("." + site.cache.report().uuid.to_string()),
        backing_(fmt::format("{:016x}", site.identifier.address())),
        path_(fmt::format("{:016x}", Digest().add(site.parameters.cache_paths.front()).value())) {}

  Status add(const std::string& name) {
    const std::string text = backing_ + path_;
    const ByteVector content(text.begin(), text.end());
    const Result<std::optional<ByteVector>> noted = notes_.get(prefix_for(name) + cache_);
    return noted && *noted == content ? Status() : notes_.put(prefix_for(name) + cache_, content);
  }

  // This cache's other volumes have been removed on purpose.
  Status keep_only(const std::vector<std::string>& names) {
    Result<NoteStore::Notes> others = notes_.list("thin.");
    TRY(others);
    for (const std::string& name : names) {
      TRY(add(name));
      others->erase(prefix_for(name) + cache_);
    }
    for (const auto& [note, content] : *others) {
      if (note.ends_with(cache_)) TRY(notes_.remove(note));
    }
    return {};
  }

  // Whether a cache of this backing, or at this path, has had one of that name.
  Result<bool> contains(const std::string& name) {
    const Result<NoteStore::Notes> found = notes_.list(prefix_for(name));
    TRY(found);
    return std::ranges::any_of(*found, [&](const auto& note) {
      const std::string text(note.second.begin(), note.second.end());
      return text.starts_with(backing_) || text.ends_with(path_);
    });
  }

 private:
  static std::string prefix_for(const std::string& name) {
    return fmt::format("thin.{:016x}", Digest().add(name).value());
  }

  NoteStore& notes_;
  const std::string cache_;
  const std::string backing_;
  const std::string path_;
};

class ThinExports final : public ExportSet {
 public:
  ThinExports(const Site& site, NoteStore& notes, std::unique_ptr<ExportSet> others)
      : site_(site), names_(site, notes), others_(std::move(others)) {}

  void start() override {
    std::vector<std::string> names;
    for (const VolumeReport& volume : site_.cache.report().volumes) {
      if (volume.thin) names.push_back(volume.name);
    }
    if (Status noted = names_.keep_only(names); !names.empty()) log_failure(noted);
    others_->start();
  }

  Status connect(Connection& connection, const std::string& name, bool read_only) override {
    if (!site_.cache.thin_volumes().contains(name)) {
      TRY(refuse_lost(name));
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
  void log_failure(const Status& noted) {
    if (noted) return;
    site_.plugin.runtime().log(Severity::kError,
                               noted.error().during("noting the thin volumes' names").message);
  }

  Status refuse_lost(const std::string& name) {
    const PluginProfile& plugin = site_.plugin.profile();
    if (name.empty() || !(plugin.ignores_export_name() || plugin.is_one_disk())) return {};
    const Result<bool> is_noted = names_.contains(name);
    const Lock lock(mutex_);
    if (!holders_.contains(name)) TRY(is_noted);
    if (!holders_.contains(name) && !*is_noted) return {};
    return Error{ENOENT, fmt::format("{} was a thin volume, and has been removed or lost with its "
                                     "cache. To make it anew: {}. For the backing, connect "
                                     "without a name",
                                     backing_title(name),
                                     advise("volume create", {{site_.parameters.cache_paths[0]}},
                                            "-- " + shell_word(name) + R"( "${SIZE:?}")"))};
  }

  // The volume is open while anyone holds it, and can be resized or removed in between.
  Result<std::shared_ptr<Volume>> hold(const std::string& name) {
    const Lock lock(mutex_);
    const Result<std::shared_ptr<Volume>> volume = site_.cache.thin_volumes().open(name);
    TRY(volume);
    if (!holders_.contains(name)) log_failure(names_.add(name));
    ++holders_[name];
    return std::shared_ptr<Volume>(volume->get(), [this, name](Volume* /*held*/) { let_go(name); });
  }

  void let_go(const std::string& name) {
    const Lock lock(mutex_);
    if (--holders_[name] == 0) release_volume(site_, name);
  }

  const Site site_;
  ThinNames names_;
  const std::unique_ptr<ExportSet> others_;
  Mutex mutex_;
  std::map<std::string, unsigned> holders_;  // Of each volume that has been served.
};

}  // namespace

std::unique_ptr<ExportSet> ExportSet::with_thin_volumes(const Site& site, NoteStore& notes,
                                                        std::unique_ptr<ExportSet> others) {
  return std::make_unique<ThinExports>(site, notes, std::move(others));
}

}  // namespace bcache
