#include <fmt/core.h>

#include <map>

#include "engine/base/text.h"
#include "filter/export_set.h"

namespace bcache {
namespace {

// One export name, from when a client asks for it until the last has left.
struct NamedExport {
  // Guarded by the set's mutex.
  unsigned users = 0;               // Connections that have arrived and not yet gone.
  bool accepted = false;            // As a disk of its own.
  std::shared_ptr<Volume> offered;  // To control commands; null while there is no client.
  unsigned commands = 0;            // That hold the volume.

  std::atomic<unsigned> arriving = 0;

  // Held while a client joins or leaves, which may take a drain. Taken before the set's mutex.
  Mutex transition;
  std::unique_ptr<Attachment> attachment;
  uint64_t medium = 0;  // As in BackingIdentity.
  unsigned clients = 0;
};

class NamedExports final : public ExportSet {
 public:
  explicit NamedExports(const Site& site) : site_(site) {}

  Status connect(Connection& connection, const std::string& name, bool read_only) override {
    NamedExport& entry = enter(name);
    connection.name = name;
    ++entry.arriving;
    Lock transition(entry.transition);
    --entry.arriving;
    Status joined = join(entry, connection, read_only);
    transition.unlock();
    if (!joined) exit(name);
    return joined;
  }

  void disconnect(Connection& connection) override {
    NamedExport& entry = find(connection.name);
    connection.volume.reset();
    {
      const Lock transition(entry.transition);
      if (--entry.clients == 0) {
        close(entry, connection.context);
      } else {
        entry.attachment->pool().withdraw(connection.context);
      }
    }
    exit(connection.name);
  }

  Result<std::shared_ptr<Volume>> volume(const std::string& name, ControlHost::Use use) override {
    const Lock lock(mutex_);
    const auto found = exports_.find(name);
    if (found == exports_.end() || !found->second.offered) {
      return Error{ENOTCONN,
                   backing_title(name) + " is out of reach until a client connects to it"};
    }
    NamedExport& entry = found->second;
    TRY(entry.attachment->check_usable(use));
    ++entry.commands;
    return std::shared_ptr<Volume>(entry.offered.get(), [this, &entry](Volume* /*held*/) {
      const Lock relock(mutex_);
      --entry.commands;
      command_ended_.notify_all();
    });
  }

  // Only a client that was cut off in mid-handshake is left by now.
  void apply_on_exit() override {}
  void release_all() override {
    for (auto& [name, entry] : exports_) {
      entry.offered.reset();
      entry.attachment->release();
      entry.attachment->pool().close();
    }
  }

 private:
  NamedExport& enter(const std::string& name) {
    const Lock lock(mutex_);
    NamedExport& entry = exports_[name];
    ++entry.users;
    return entry;
  }

  NamedExport& find(const std::string& name) {
    const Lock lock(mutex_);
    return exports_.at(name);
  }

  void exit(const std::string& name) {
    const Lock lock(mutex_);
    if (--exports_.at(name).users == 0) exports_.erase(name);
  }

  Status join(NamedExport& entry, Connection& connection, bool read_only) {
    const std::string& name = connection.name;
    TRY(site_.identifier.check_apart_from_cache(name));
    Result<std::unique_ptr<PluginContext>> context =
        PluginContext::open_named(site_.plugin, read_only, name);
    TRY(context);
    connection.context = context->get();
    connection.description = (*context)->facts().description;
    const bool writable = (*context)->facts().writable;

    const uint64_t medium = site_.identifier.identify(name).identity.medium;
    if (entry.clients == 0) {
      TRY(open(entry, name, std::move(*context)));
      entry.medium = medium;
    } else if (entry.medium != 0 && medium != entry.medium) {
      return Error{ESTALE, fmt::format("the file of {} was replaced while clients use the old one",
                                       backing_title(name))};
    } else {
      TRY(entry.attachment->pool().lend(std::move(*context)));
    }
    ++entry.clients;
    connection.volume = entry.attachment->volume();
    connection.writable = writable && entry.attachment->allow_writes();
    return {};
  }

  // For the first client.
  Status open(NamedExport& entry, const std::string& name, std::unique_ptr<PluginContext> context) {
    TRY(accept_as_distinct(entry, name));
    auto attachment = std::make_unique<Attachment>(site_, name);
    TRY(attachment->pool().lend(std::move(context)));
    TRY(attachment->attach());
    const Lock lock(mutex_);
    entry.offered = attachment->volume();
    entry.attachment = std::move(attachment);
    return {};
  }

  // Two volumes over one disk would each cache what the other overwrites. A volume without
  // clients counts too, for the sake of what it has cached.
  Status accept_as_distinct(NamedExport& entry, const std::string& name) {
    const Lock lock(mutex_);
    std::vector<std::string> others;
    for (const VolumeReport& volume : site_.cache.report().volumes) {
      if (!volume.thin) others.push_back(volume.name);
    }
    for (const auto& [other, its_entry] : exports_) {
      if (its_entry.accepted) others.push_back(other);
    }
    // A link made since cannot take the disk from the name that has its volume.
    const bool known = std::ranges::find(others, name) != others.end();
    for (const std::string& other : others) {
      if (other == name || !site_.identifier.same_disk(name, other)) continue;
      if (known && !is_accepted(other)) continue;
      return Error{EEXIST, fmt::format("the exports \"{0}\" and \"{1}\" are one disk, which is "
                                       "cached as \"{1}\"; connect to that",
                                       printable(name), printable(other))};
    }
    entry.accepted = true;
    return {};
  }

  bool is_accepted(const std::string& name) const {
    const auto found = exports_.find(name);
    return found != exports_.end() && found->second.accepted;
  }

  // For the last client, whose context is the only way to the backing.
  void close(NamedExport& entry, const PluginContext* context) {
    Attachment& attachment = *entry.attachment;
    // A new client is not kept waiting: it takes the dirty data over.
    attachment.apply_on_exit([&](ByteCount, ByteCount) { return entry.arriving == 0; });

    Lock lock(mutex_);
    entry.offered.reset();
    const bool in_use = entry.commands != 0;
    lock.unlock();
    if (in_use) {
      // The commands fail for want of a backing, and so let go.
      attachment.pool().withdraw(context);
      lock.lock();
      while (entry.commands != 0) command_ended_.wait(lock);
      lock.unlock();
    }
    attachment.release();
    if (!in_use) attachment.pool().withdraw(context);
  }

  const Site site_;
  Mutex mutex_;
  Condition command_ended_;
  std::map<std::string, NamedExport> exports_;
};

}  // namespace

std::unique_ptr<ExportSet> ExportSet::per_name(const Site& site) {
  return std::make_unique<NamedExports>(site);
}

}  // namespace bcache
