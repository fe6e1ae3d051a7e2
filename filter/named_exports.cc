#include <fmt/core.h>

#include <map>

#include "engine/base/side_by_side.h"
#include "engine/base/text.h"
#include "filter/export_set.h"

namespace bcache {
namespace {

// One export name, from when a client asks for it until the last has left.
struct NamedExport {
  // Guarded by the set's mutex.
  unsigned users = 0;               // Connections that have arrived and not yet gone.
  bool accepted = false;            // As a disk of its own.
  std::optional<Storage> storage;   // Then, if it has any on this host.
  std::shared_ptr<Volume> offered;  // To control commands; null while there is no client.
  unsigned commands = 0;            // That hold the volume.

  std::atomic<unsigned> arriving = 0;

  // Held while a client joins or leaves, which may take a drain. Taken before the set's mutex.
  Mutex transition;
  std::unique_ptr<Attachment> attachment;
  unsigned clients = 0;
};

class NamedExports final : public ExportSet {
 public:
  explicit NamedExports(const Site& site) : site_(site) {}

  Status connect(Connection& connection, const std::string& name, bool read_only) override {
    // Under no lock: a server that takes one client at a time keeps this waiting until the last has
    // left.
    TRY(site_.identifier.check_apart_from_cache(name));
    Result<std::unique_ptr<PluginContext>> context =
        PluginContext::open_named(site_.plugin, read_only, name);
    TRY(context);
    const ContextFacts facts = (*context)->facts();
    connection.name = name;
    connection.context = context->get();
    connection.abilities = {.description = facts.description,
                            .fast_zero = facts.can_fast_zero,
                            .multi_conn = facts.multi_conn};

    NamedExport& entry = enter(name);
    ++entry.arriving;
    Lock transition(entry.transition);
    --entry.arriving;
    Status joined = or_out_of_memory([&] { return join(entry, name, std::move(*context)); });
    if (joined) {
      ++entry.clients;
      connection.volume = entry.attachment->volume();
      connection.abilities.write = facts.writable && entry.attachment->allow_writes();
    }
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
    return lend_to_command(lock, entry);
  }

  void apply_on_exit() override {
    std::vector<Errand> drains;
    Lock lock(mutex_);
    for (auto& [name, entry] : exports_) {
      if (!entry.offered) continue;
      auto drain = [&attachment = *entry.attachment,
                    held = lend_to_command(lock, entry)](const Progress& /*progress*/) mutable {
        attachment.apply_on_exit();
        held.reset();
        return Status();
      };
      drains.push_back({0_B, std::move(drain)});
    }
    lock.unlock();
    run_side_by_side(site_.plugin.runtime(), "bcache-drain", drains, {});
  }

  // Only a client that was cut off in mid-handshake is left by now.
  void release_all() override {
    for (auto& [name, entry] : exports_) {
      entry.offered.reset();
      entry.attachment->release();
    }
  }

  bool close_plugin() override {
    return std::ranges::all_of(exports_,
                               [](auto& named) { return named.second.attachment->close(); });
  }

 private:
  std::shared_ptr<Volume> lend_to_command(const Lock& /*lock*/, NamedExport& entry) {
    ++entry.commands;
    return {entry.offered.get(), [this, &entry](Volume* /*held*/) {
              const Lock lock(mutex_);
              --entry.commands;
              command_ended_.notify_all();
            }};
  }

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
    decltype(exports_)::node_type last;  // Destroyed outside the lock, since that may wait.
    const Lock lock(mutex_);
    if (--exports_.at(name).users == 0) last = exports_.extract(name);
  }

  Status join(NamedExport& entry, const std::string& name, std::unique_ptr<PluginContext> context) {
    if (entry.clients == 0) return open(entry, name, std::move(context));
    Attachment& attachment = *entry.attachment;
    if (!attachment.has_same_medium()) {
      return Error{ESTALE, fmt::format("the file of {} was replaced while clients use the old one",
                                       backing_title(name))};
    }
    const PluginContext* const lent = context.get();
    TRY(attachment.pool().lend(std::move(context)));
    Status followed = attachment.volume()->follow_growth();
    if (!followed) attachment.pool().withdraw(lent);
    return followed;
  }

  // For the first client.
  Status open(NamedExport& entry, const std::string& name, std::unique_ptr<PluginContext> context) {
    TRY(accept_as_distinct(entry, name));
    entry.attachment.reset();  // It waits for a write that the last one gave up on.
    auto attachment = std::make_unique<Attachment>(site_, name);
    TRY(attachment->pool().lend(std::move(context)));
    if (const Status attached = attachment->attach(); !attached)
      return attached.error().during("opening " + backing_title(name));
    if (const std::string warning = site_.identifier.warning_of_format(name);
        !warning.empty() && attachment->pool().writable())
      site_.plugin.runtime().log(Severity::kNotice, warning);
    const Lock lock(mutex_);
    entry.offered = attachment->volume();
    entry.attachment = std::move(attachment);
    return {};
  }

  // Two volumes over one disk would each cache what the other overwrites. A volume without
  // clients counts too, for the sake of what it has cached.
  Status accept_as_distinct(NamedExport& entry, const std::string& name) {
    const bool is_one_disk = site_.plugin.profile().is_one_disk();
    const std::optional<Storage> storage = site_.identifier.storage_of(name);
    const auto is_same = [&](const std::optional<Storage>& other) {
      return is_one_disk || (storage && other && storage->overlaps(*other));
    };
    const auto refusal = [&](const std::string& other) {
      return Error{EEXIST, fmt::format("the exports \"{0}\" and \"{1}\" are one disk, which is "
                                       "cached as \"{1}\"; connect to that",
                                       printable_name(name), printable_name(other))};
    };

    // A link made since cannot take the disk from the name that has its volume.
    if (!site_.cache.catalog().record_of(name) && (is_one_disk || storage)) {
      for (const std::string& other : idle_suspects(name, storage)) {
        if (is_same(site_.identifier.storage_of(other))) return refusal(other);
      }
    }
    const Lock lock(mutex_);
    for (const auto& [other, its_entry] : exports_) {
      if (other != name && its_entry.accepted && is_same(its_entry.storage)) return refusal(other);
    }
    entry.accepted = true;
    entry.storage = storage;
    return {};
  }

  // The volumes without clients that may be the same disk as `name`. Looking at another export's
  // file can hang, so those that are known to be other files are left out.
  std::vector<std::string> idle_suspects(const std::string& name,
                                         const std::optional<Storage>& storage) {
    const uint64_t medium = site_.identifier.identify(name).identity.medium;
    const bool is_told_by_medium = storage && S_ISREG(storage->base.st_mode) && medium != 0;
    std::vector<std::string> names =
        site_.cache.catalog().names_where([&](const BackingIdentity& other) {
          return !is_told_by_medium || other.medium == medium || other.format1 ||
                 other.naming != Naming::kLasting;
        });
    const Lock lock(mutex_);
    std::erase_if(names, [&](const std::string& other) {
      const auto found = exports_.find(other);
      return found != exports_.end() && found->second.accepted;
    });
    return names;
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
